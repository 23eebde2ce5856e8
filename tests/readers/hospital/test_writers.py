"""Each format is read as its writer's source, or its specification, has it."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from tests.readers.hospital import exports
from tests.readers.hospital.exports import FS, UNIX, at, blocks, pressure, pulse, read


def written(file, text):
    file.write_text(text, newline="")
    return read(file)


@pytest.mark.parametrize("as_list", [False, True])
def test_philips_joined_with_its_own_id_and_channel(tmp_path, as_list):
    counts, rows = (10 * pulse()).round().reshape(-1, FS) + 800, []
    counts[0, :3] = -3, 0, -(2**15)
    for second, own in enumerate(counts):
        stored = own.astype("<i2")
        cell = stored.view("<u2").tolist() if as_list else f"0x{stored.tobytes().hex()}"
        for wave, label in ((11 + 5 * (second > 20), "ABP"), (12, "II")):
            rows.append([wave, at(second), cell, "m1", wave, 0, label, 20, "mmHg", 480])
    names = "WaveId TimeStamp WaveSamples MappingId Id Channel Label SamplePeriod UnitLabel"
    frame = pd.DataFrame(rows, columns=[*names.split(), "ScaleLower"]).assign(
        CalibrationScaledLower=800,
        CalibrationScaledUpper=2300,
        CalibrationAbsLower=0,
        CalibrationAbsUpper=150,
    )
    (recording,) = written(tmp_path / "waves.csv", frame.to_csv(index=False))
    assert list(recording.samples) == ["ABP", "II"]
    np.testing.assert_allclose(pressure(recording), [-80.3, np.nan, np.nan, *pulse()[3:]])


def hl7(second, lines, patient="77"):
    """Each line is a place in the device, and some values."""
    head = f"MSH|^~\\&|A|B|||{at(second):%Y%m%d%H%M%S}||ORU^R01|1|P|2.6\rPID|||{patient}\rOBR|1\r"
    return head + "".join(
        f"OBX|1|NA|150032^MDC_PRESS_BLD_ART^MDC|{place}|{'^'.join(map('{:g}'.format, values))}\r"
        f"OBX|2|NM|0^MDC_ATTR_SAMP_RATE^MDC|{place}.1|{FS}|264640^MDC_DIM_HZ^MDC|||||R\r"
        f"OBX|3|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|{place}.2|0.1|266016^MDC_DIM_MMHG^MDC|||||R\r"
        for place, values in lines
    )


@pytest.mark.parametrize("places", [("1.1.1", "1.1.2"), ("", "")])
def test_a_line_never_goes_on_with_the_pressure_of_another(tmp_path, places):
    lines = list(zip(places, (np.full(FS, 1500), np.full(FS, 900)), strict=True))
    text = "".join(hl7(second, lines[second >= 10 :]) for second in range(20))
    (recording,) = written(tmp_path / "feed.hl7", text)
    found = [
        (np.unique(one[one > 0]).tolist(), (one > 0).sum()) for one in recording.samples.values()
    ]
    second_line = [([90], 20 * FS)] if places[0] else [([90], 10 * FS)] * 2
    assert found == [([150], 10 * FS), *second_line]


def test_a_resolution_is_not_applied_twice(tmp_path):
    values = np.append(pulse(), np.full(FS, 80)).reshape(-1, FS)
    text = "".join(hl7(second, [("1", own)]) for second, own in enumerate(values))
    (samples,) = written(tmp_path / "feed.hl7", text)[0].samples.values()
    np.testing.assert_array_equal(samples, values.ravel())


def feed(patient, seed):
    return "".join(hl7(k, [("1", (10 * own).round())], patient) for k, own in blocks(seed=seed))


@pytest.mark.parametrize(
    ("patient", "subject"),
    [('""', None), ("~5^^^A^VN~77^^^A^MR", "77"), ('77^""^""', "77")],
)
def test_all_of_the_patients_identifiers_count(tmp_path, patient, subject):
    assert written(tmp_path / "feed.hl7", feed(patient, 0))[0].keys.get("subject") == subject


@pytest.mark.parametrize("given", ["in one file", "in two files", "in two runs"])
def test_two_authorities_patients_are_two_subjects(tmp_path, given):
    first, second, store = feed("77^^^A^MR", 0), feed("77^^^B^MR", 1), tmp_path / "r.zarr"
    (folder := tmp_path / "in").mkdir()
    (folder / "a.hl7").write_text(first + second * (given == "in one file"), newline="")
    if given == "in two runs":
        bsdtw_dask.run(folder, store)
    if given != "in one file":
        (folder / "b.hl7").write_text(second, newline="")
    expected = ["77" if given == "in two runs" else "77 (A)", "77 (B)"]
    for more in range(30, 32):  # they keep their names as one grows
        bsdtw_dask.run(folder, store)
        assert sorted(bsdtw_dask.query(store, "select subject from recordings").subject) == expected
        with max(folder.iterdir()).open("a", newline="") as file:
            file.write(hl7(more, [("1", np.full(FS, 800))], "77^^^B^MR"))


@pytest.mark.parametrize(
    ("family", "about", "fs"),
    [
        ("PhilipsIX", 'SampleRate="128"', 125),
        ("PhilipsIX", 'SampleRate="16"', 125),
        ("PhilipsIX", 'SampleRate="128" SamplePeriodInMsec="1000"', 128),
        ("PhilipsMP", 'SampleRate="128"', 128),
    ],
)
def test_the_blocks_of_bedmaster(tmp_path, family, about, fs):
    segments = "".join(
        f'<Waveforms CollectionTime="{at(k * 128 / fs):%m/%d/%Y %H:%M:%S}"><WaveformData '
        f'Label="Pleth" {about}>{",".join(map(str, range(k, k + 128)))}</WaveformData></Waveforms>'
        for k in range(200)
    )
    text = f"<BedMasterEx><FamilyType>{family}</FamilyType>{segments}</BedMasterEx>"
    (recording,) = written(tmp_path / "bed.xml", text)
    assert (recording.waveforms["Pleth"].fs, len(recording.samples["Pleth"])) == (fs, 200 * 128)


@pytest.mark.parametrize(
    ("of_file", "of_data", "factor", "units"),
    [
        ({"Layout Version": "4.0.1"}, {"Scale": 1}, 1, "mmHg"),
        ({"Layout Version": "4.0.1"}, {"Scale": 2}, 0.1, "mmHg"),
        ({"Layout Version": "3.1"}, {"Scale": 10}, 1, "mmHg"),
        ({}, {"Scale": 0, "Cal": "0,100,0,1000"}, 1, "mmHg"),
        ({}, {"Scale": 1, "Cal": "0,100,0,50"}, 2, "mmHg"),
        ({"Source Reader": "STP XML"}, {"Scale": 0}, 10, "counts"),
        ({"Layout Version": ""}, {"Scale": 1}, 1, "counts"),
    ],
)
def test_the_scale_of_prevent(tmp_path, of_file, of_data, factor, units):
    exports.prevent(file := tmp_path / "bed.h5", blocks())
    with h5py.File(file, "a") as content:
        content.attrs.update(of_file)
        content["Waveforms/ABP/data"].attrs.update(of_data)
    (recording,) = read(file)
    np.testing.assert_allclose(pressure(recording), factor * pulse())
    assert recording.waveforms["ABP"].units == units


def test_prevents_indexed_times_on_the_wall_clock(tmp_path):
    exports.prevent(file := tmp_path / "bed.h5", blocks(lost=[7]))
    with h5py.File(file, "a") as content:
        times = content["Waveforms/ABP/time"]
        content["Events/Global_Times"] = np.vstack([times[:1], times])  # another signal repeats one
        times[:, 0] = np.arange(len(times))
        times.attrs.update({"Time Source": "raw", "Columns": "index to Global_Times"})
        content.attrs["Collection Timezone"] = "CET"
    (recording,) = read(file)
    np.testing.assert_allclose(pressure(recording), exports.with_gap([7]))
    assert recording.start == "2024-03-14T10:00:00"


def test_blocks_that_are_stamped_at_their_ends_begin_together(tmp_path):
    rows = (
        {"metric_id": name, "frequency": FS, "values": own.tolist()}
        | {"device_time": {"sec": UNIX + (k + 1) * seconds}}
        for name, seconds in (("MDC_PRESS_BLD_ART_ABP", 1), ("MDC_PULS_OXIM_PLETH", 3))
        for k, own in enumerate(pulse().reshape(-1, seconds * FS))
    )
    (recording,) = written(tmp_path / "bus.jsonl", "\n".join(map(json.dumps, rows)))
    assert recording.start == "2024-03-14T10:00:00+00:00"
    np.testing.assert_array_equal(list(recording.samples.values()), [pulse()] * 2)


@pytest.mark.parametrize("is_bundled", [False, True])
def test_fhirs_components_dimensions_and_markers(tmp_path, is_bundled):
    data = {"origin": {"value": 5, "code": "mm[Hg]"}, "factor": 0.5, "dimensions": 2}
    data |= {"interval": 0.02, "intervalUnit": "s", "data": "E 2 3.5 L " + "1 2 " * 48}
    whose = {"subject": {"reference": "https://a.example/fhir/Patient/7/_history/2"}}
    observation = whose | {
        "resourceType": "Observation",
        "code": {"text": "Panel"},
        "effectivePeriod": {"start": "2024-03-14T10:00:00+01:00"},
        "component": [
            {"code": {"coding": [{"code": "150036"}], "text": "ABP"}, "valueSampledData": data},
            {"code": {"text": "HR"}, "valueQuantity": {"value": 72, "unit": "/min"}},
        ],
    }
    wrong = observation | {"status": "entered-in-error", "subject": {"reference": "Patient/8"}}
    resources = [{"resourceType": "Patient", "id": "7"}, observation, wrong]
    if is_bundled:
        resources = [{"resourceType": "Bundle", "entry": [{"resource": r} for r in resources]}]
    (recording,) = written(tmp_path / "a.ndjson", "\n".join(map(json.dumps, resources)))
    assert recording.keys == {"subject": "7", "authority": "https://a.example/fhir"}
    assert (recording.start, recording.waveforms["ABP 1"][1:3]) == (
        "2024-03-14T10:00:00+01:00",
        (FS, "mmHg"),
    )
    np.testing.assert_array_equal(recording.samples["ABP 1"][:3], [np.nan, 6.75, 5.5])
    np.testing.assert_array_equal(recording.samples["ABP 2"][:3], [6, np.nan, 6])
    assert recording.numerics["HR"].tolist() == [[0, 72]]


@pytest.mark.parametrize("step", [1, -1])
def test_numbered_samples_may_lie_anywhere_in_their_row(tmp_path, step):
    rows = [[*line.split(";"), "remark"][::step] for line in exports.spread_csv(blocks()).split()]
    (recording,) = written(tmp_path / "a.csv", "".join(";".join(row) + "\n" for row in rows))
    np.testing.assert_array_equal(pressure(recording), pulse())


def test_json_may_have_its_numbers_as_text(tmp_path):
    lines = exports.openice(blocks()).splitlines()
    messages = (json.loads(line, parse_int=str, parse_float=str) for line in lines)
    (recording,) = written(tmp_path / "a.jsonl", "\n".join(map(json.dumps, messages)))
    assert recording.start == "2024-03-14T10:00:00+00:00"
    np.testing.assert_array_equal(pressure(recording), pulse())

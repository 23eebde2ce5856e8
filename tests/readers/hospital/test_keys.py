import h5py
import numpy as np
import pandas as pd
import pytest

from bsdtw_dask import InputError
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.formats import delimited_text
from bsdtw_dask.readers.timing.spools import Spool, spool_file
from tests.readers.hospital.exports import FS, UNIX, at, pressure, pulse, read, table


@pytest.fixture(params=["a.csv", "a.parquet"])
def saved(request, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited_text, "BLOCK_CHARACTERS", 2**13)

    def save(frame):
        file = tmp_path / request.param
        frame.to_csv(file, index=False) if file.suffix == ".csv" else frame.to_parquet(file)
        return read(file)

    return save


@pytest.mark.parametrize("is_interleaved", [False, True])
@pytest.mark.parametrize(
    ("column", "cells", "role"),
    [
        ("Patient ID", ["007", "p2"], "subject"),
        ("MRN", [1001, 1002], "subject"),
        ("bed_label", ["ICU-A", "ICU-B"], "bed"),
        ("caseid", [1, 2], "recording"),
        ("id", [5, 6], "recording"),
    ],
)
def test_a_key_column_splits_a_table(saved, column, cells, role, is_interleaved):
    frames = [table(seed=k, start=at(5 * k), **{column: cell}) for k, cell in enumerate(cells)]
    frame = pd.concat(frames)
    found = saved(frame.sort_values("time", kind="stable") if is_interleaved else frame)
    assert [one.keys for one in found] == [{role: str(cell)} for cell in cells]
    for k, one in enumerate(found):
        np.testing.assert_array_equal(pressure(one), pulse("abp", 30, k))
        assert (one.start, one.waveforms["ABP"].fs) == (at(5 * k).isoformat(), FS)


def test_beds_of_one_number_in_two_wards(saved):
    found = saved(pd.concat([table(seed=k, ward=ward, bed=1) for k, ward in enumerate("AB")]))
    assert [one.part for one in found] == ["A, 1", "B, 1"]


def test_names_part_patients_and_are_not_kept(saved):
    found = saved(pd.concat([table(seed=k, patient_name=n) for k, n in enumerate(["Anna", "Ben"])]))
    assert [(one.part, one.keys) for one in found] == [("#1", {}), ("#2", {})]


def test_rows_without_a_subject_are_not_given_to_the_last_one(saved):
    frames = [table(start=at(30 * k), patient=who) for k, who in enumerate(["p1", None, "p2"])]
    found = saved(pd.concat(frames))
    assert [one.keys.get("subject") for one in found] == ["p1", None, "p2"]
    assert "name no subject" in found[0].notices


def test_a_key_that_is_given_only_where_it_changes(saved):
    frame = pd.concat([table(seed=k, patient=f"p{k}") for k in range(2)], ignore_index=True)
    frame["patient"] = frame.patient.where(frame.patient != frame.patient.shift())
    assert [(one.part, len(pressure(one))) for one in saved(frame)] == [("p0", 1500), ("p1", 1500)]


def long_form(subject, seed):
    def rows(label, fs, values, unit, first=0):
        times = 1000 * (UNIX + first) + np.arange(len(values)) * round(1000 / fs)
        return pd.DataFrame(
            {"pid": subject, "t": times, "label": label, "value": values, "uom": unit}
        )

    return pd.concat(
        [
            rows("ABP", 50, pulse("abp", 30, seed), "mmHg"),
            rows("Pleth", 125, pulse("ppg", 28, seed, 125), None, first=2),
            rows("HR", 0.5, 70.0 + np.arange(15), "bpm", first=-1),
            rows("NBPs", 1, [118.0], "mmHg", first=12),
        ]
    )


@pytest.mark.parametrize("order", [["t", "pid"], ["label", "pid", "t"]])
def test_long_form_with_rates_starts_and_numerics_of_their_own(saved, order):
    found = saved(pd.concat([long_form("a", 0), long_form("b", 1)]).sort_values(order))
    assert [one.part for one in found] == ["a", "b"]
    for seed, one in enumerate(found):
        np.testing.assert_array_equal(pressure(one), pulse("abp", 30, seed))
        later = np.append(np.full(250, np.nan), pulse("ppg", 28, seed, 125))
        np.testing.assert_array_equal(one.samples["Pleth"], later)
        assert (one.waveforms["ABP"].units, one.start) == ("mmHg", "2024-03-14T10:00:00+00:00")
        np.testing.assert_allclose(one.numerics["HR"], np.c_[-1:29:2, 70:85], atol=1e-5)
        np.testing.assert_allclose(one.numerics["NBPs"], [[12, 118]], atol=1e-5)


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_wide_letters_and_a_spreadsheets_negative_numbers(tmp_path, negative):
    frame = long_form("a", 0).query("label == 'Pleth'").assign(value=lambda f: f.value - 0.5)
    cells = [negative.format(-one) if one < 0 else one for one in frame.value]
    label = "".join(chr(ord(letter) + 0xFEE0) for letter in "PLETH")
    frame.assign(value=cells, label=label).to_csv(tmp_path / "a.csv", index=False)
    (recording,) = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(*recording.samples.values(), frame.value)
    assert kind_of(label) == "ppg"


def test_a_label_in_another_case_and_a_row_of_totals(saved):
    frame = long_form("a", 0).reset_index(drop=True)
    frame.loc[7, ["pid", "label"]] = "A", "abp"
    (recording,) = saved(pd.concat([frame, pd.DataFrame({"pid": ["Total"], "value": [1.0]})]))
    np.testing.assert_array_equal(pressure(recording), pulse())


def test_counters_and_annotations_are_no_keys(saved):
    rows = np.arange(1500)
    frame = table(id=rows // 32, label=np.where(rows // 400 % 2, "walk", "sit"))
    (recording,) = saved(frame.rename(columns={"ABP": "value"}))
    np.testing.assert_array_equal(recording.samples["value"], pulse())


def test_three_axes_in_a_cell_do_not_make_a_table_of_blocks(saved):
    frame = table(axes="[0.1, 0.2, 9.8]", sensor_address="0x1A2B3C4D").rename(columns={"ABP": "x"})
    np.testing.assert_array_equal(saved(frame)[0].samples["x"], pulse())


def test_signals_that_take_turns_under_no_known_key_are_refused(saved):
    frame = pd.concat([table(seed=k).assign(ABP=lambda t, k=k: t.ABP + 30 * k) for k in range(2)])
    with pytest.raises(InputError, match="take turns among 2"):
        saved(frame.sort_values("time", kind="stable"))


@pytest.mark.parametrize("cells", [[1, 2], [b"a", b"b"]])
@pytest.mark.parametrize("name", ["a.npz", "a.h5", "table.h5"])
def test_arrays_with_a_key_among_them(tmp_path, name, cells):
    arrays = {"patient_id": np.repeat(cells, 3000), "ABP": np.tile(pulse(), 4)}
    if name == "a.npz":
        np.savez(tmp_path / name, **arrays)
    else:
        with h5py.File(tmp_path / name, "w") as content:
            table = {"rows": np.rec.fromarrays(list(arrays.values()), names=list(arrays))}
            content.update(arrays if name == "a.h5" else table)
    found = [(one.part, len(pressure(one))) for one in read(tmp_path / name, FS)]
    assert found == [(part, 3000) for part in ("12" if cells[0] == 1 else "ab")]


def test_spools_that_share_a_file_keep_their_own_rows():
    random = np.random.default_rng(0)
    with spool_file() as disk:
        spools, held = [Spool(disk, width) for width in (1, 3, 7)], [[], [], []]
        for k in random.integers(3, size=200):
            held[k].append(random.random((random.integers(300), spools[k].width)))
            spools[k].append(held[k][-1])
        for spool, rows in zip(spools, held, strict=True):
            np.testing.assert_array_equal(spool.read(5, 10**6), np.concatenate(rows)[5:])

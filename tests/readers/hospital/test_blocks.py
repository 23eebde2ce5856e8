"""Every source of blocks goes through one mechanism, so each is put to the same tests."""

import gzip

import numpy as np
import pytest

from bsdtw_dask import InputError
from bsdtw_dask.readers.discovery import discover
from tests.readers.hospital import exports
from tests.readers.hospital.exports import (
    FORMATS,
    FS,
    TEXTS,
    blocks,
    pressure,
    read,
    with_gap,
    write,
)


def assert_is(recording, lost=(), seconds=30):
    np.testing.assert_allclose(pressure(recording), with_gap(lost, seconds), atol=1e-9)
    assert [one.fs for one in recording.waveforms.values()] == [FS]
    assert recording.start.startswith("2024-03-14T10:00:00")


@pytest.mark.parametrize("name", FORMATS)
def test_values_rate_start_and_gaps(tmp_path, name):
    (recording,) = read(write(tmp_path / name, blocks(lost=[7, 14, 15, 16])))
    assert_is(recording, [7, 14, 15, 16])
    assert not recording.notices


@pytest.mark.parametrize("name", FORMATS)
def test_blocks_that_are_shuffled_and_sent_again(tmp_path, name):
    some = blocks(lost=[14]) + blocks()[3:9]
    shuffled = [some[k] for k in np.random.default_rng(0).permutation(len(some))]
    (recording,) = read(write(tmp_path / name, shuffled))
    assert_is(recording, [14])
    assert "6 blocks were sent again" in recording.notices
    assert "are sorted" in recording.notices


@pytest.mark.parametrize("step", [0.6, 1, 2, 9, 3600])
@pytest.mark.parametrize("name", ["list.csv", "prevent.hdf5"])
def test_a_clock_that_is_set_back_loses_no_sample_and_no_gap(tmp_path, name, step):
    some = [(second - step * (second >= 12), samples) for second, samples in blocks(lost=[20, 21])]
    if name.endswith("csv"):
        some = [(second + 1e-6, samples) for second, samples in some]
    (recording,) = read(write(tmp_path / name, some))
    assert_is(recording, [20, 21])
    assert "at block 13" in recording.notices


def test_stamps_that_are_late_or_rounded_make_no_gaps(tmp_path):
    late = np.append(0, np.random.default_rng(1).exponential(0.15, 99))
    arrivals = np.maximum.accumulate(np.arange(100) + late)
    some = [(arrivals[second], samples) for second, samples in blocks(100, lost=[40, 41])]
    (recording,) = read(write(tmp_path / "prevent.hdf5", some))
    assert abs(np.isnan(pressure(recording)).sum() - 2 * FS) < FS / 2
    assert not np.isnan(pressure(recording)[: 40 * FS]).any()

    pieces = exports.pulse("abp", 128).reshape(100, 64)  # of 1.28 s, stamped to the second
    rounded = [(int(1.28 * k), piece) for k, piece in enumerate(pieces)]
    (recording,) = read(write(tmp_path / "bed.xml", rounded))
    np.testing.assert_allclose(pressure(recording), pieces.ravel())


def test_a_rate_that_drifts_from_the_clock_is_corrected(tmp_path):
    some = [(second * 1.001, blocks()[second % 30][1]) for second in range(2000)]
    (recording,) = read(write(tmp_path / "prevent.hdf5", some))
    assert recording.waveforms["ABP"].fs == pytest.approx(FS / 1.001, rel=1e-5)
    assert len(pressure(recording)) == 2000 * FS


@pytest.mark.parametrize(
    "name", ["list.csv", "spread.csv", "warehouse.csv", "bus.jsonl", "feed.hl7"]
)
def test_two_patients_whose_blocks_take_turns(tmp_path, name):
    heading = TEXTS[name]([])
    rows = [
        TEXTS[name]([blocks(seed=seed)[second]], f"p{seed}").removeprefix(heading)
        for second in range(30)
        for seed in (0, 1)
    ]
    (tmp_path / name).write_text(heading + "".join(rows), newline="")
    first, second = read(tmp_path / name)
    assert_is(first)
    np.testing.assert_allclose(pressure(second), exports.pulse("abp", 30, 1))
    assert second.keys["device" if name == "bus.jsonl" else "subject"] == "p1"


def test_a_patients_name_parts_recordings_and_is_not_kept(tmp_path):
    first, second = (
        exports.bedmaster(some, name)
        for some, name in ((blocks()[:20], "Anna"), (blocks()[20:], "Ben"))
    )
    text = first.removesuffix("</BedMasterEx>") + second[second.index("<Segment") :]
    (tmp_path / "bed.xml").write_text(text)
    found = read(tmp_path / "bed.xml")
    assert [len(pressure(one)) for one in found] == [20 * FS, 10 * FS]
    assert [one.keys for one in found] == [{"ward": "ICU", "bed": "4"}] * 2
    assert [one.part for one in found] == ["ICU, 4", "ICU, 4 #2"]


@pytest.mark.parametrize("name", ["bus.jsonl", "feed.hl7", "bed.xml"])
def test_readings_among_the_blocks_are_numerics(tmp_path, name):
    (recording,) = read(write(tmp_path / name, blocks()))
    (readings,) = recording.numerics.values()
    np.testing.assert_allclose(readings, [[second, 72] for second in range(30)])


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_that_is_still_being_written(tmp_path, name):
    whole, more = (
        TEXTS[name](blocks()[:count]).removesuffix("</BedMasterEx>") for count in (20, 21)
    )
    cut = more.rindex(str(exports.counts(blocks()[20][1])[3])) if name == "bed.xml" else None
    cut = cut or (more.rindex("|262656") - 30 if name == "feed.hl7" else len(more) - 60)
    assert len(whole) < cut
    (tmp_path / name).write_text(more[:cut], newline="")
    (recording,) = read(tmp_path / name)
    np.testing.assert_allclose(pressure(recording)[: 20 * FS], exports.pulse()[: 20 * FS])
    assert len(pressure(recording)) == 20 * FS
    assert "cut short" in recording.notices


def test_samples_that_are_marked_as_missing(tmp_path):
    some = [(second, np.where(second == 4, np.nan, samples)) for second, samples in blocks()]
    assert_is(read(write(tmp_path / "feed.hl7", some))[0], [4])
    lines = exports.warehouse_csv(blocks()).split("\n")
    lines[5] = lines[5].replace("NULL", f"0 9 10 {FS - 1}")
    (tmp_path / "w.csv").write_text("\n".join(lines))
    assert_is(read(tmp_path / "w.csv")[0], [4])


@pytest.mark.parametrize(
    ("old", "new"), [(",ABP,", ",abp.,"), ("p1,", "P1,"), (",20,mmHg", ",,"), ("2300", '"2,300"')]
)
def test_one_row_that_is_written_in_another_way(tmp_path, old, new):
    lines = exports.warehouse_csv(blocks()).split("\n")
    lines[5] = lines[5].replace(old, new)
    (tmp_path / "w.csv").write_text("\n".join(lines))
    (recording,) = read(tmp_path / "w.csv")
    assert_is(recording)


def test_a_resolution_with_its_units_beside_it(tmp_path):
    text = exports.hl7(blocks()).replace(
        "|0.1|266016^MDC_DIM_MMHG^MDC", "|0.1^266016&MDC_DIM_MMHG&MDC|"
    )
    (tmp_path / "feed.hl7").write_text(text, newline="")
    assert_is(recording := read(tmp_path / "feed.hl7")[0])
    assert [one.units for one in recording.waveforms.values()] == ["mmHg"]


def test_messages_with_one_sample_each(tmp_path):
    rows = exports.table().assign(HR=[72, *[None] * 1499])
    rows.to_json(tmp_path / "a.jsonl", orient="records", lines=True, date_format="iso")
    assert_is(recording := read(tmp_path / "a.jsonl")[0])
    assert recording.numerics["HR"].tolist() == [[0, 72]]


def test_counts_without_a_calibration_are_not_given_its_units(tmp_path):
    text = exports.bedmaster(blocks()).replace('Cal="0,150,800,2300"', "")
    (tmp_path / "bed.xml").write_text(text)
    assert read(tmp_path / "bed.xml")[0].waveforms["ABP"].units == "counts"


@pytest.mark.parametrize("name", ["feed.hl7", "bus.jsonl", "bed.xml"])
def test_under_another_name_compressed_or_in_utf_16(tmp_path, name):
    text = TEXTS[name](blocks())
    (tmp_path / "log.txt").write_bytes(text.encode("utf-16"))
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
    assert_is(read(tmp_path / "log.txt")[0])
    assert_is(read(tmp_path / f"{name}.gz")[0])


def test_xml_expands_no_entity_and_other_xml_is_no_recording(tmp_path):
    (tmp_path / "secret").write_text("ABP")
    entity = f'<!DOCTYPE BedMasterEx [<!ENTITY e SYSTEM "{(tmp_path / "secret").as_uri()}">]>'
    text = exports.bedmaster(blocks(), "&e;").replace("<BedMasterEx>", entity + "<BedMasterEx>")
    (tmp_path / "bed.xml").write_text(text)
    with pytest.raises(InputError, match="declares a document type"):
        read(tmp_path / "bed.xml")
    (tmp_path / "stages.xml").write_text("<PSGAnnotation/>")
    assert [source.file.name for source in discover([tmp_path])] == ["bed.xml"]

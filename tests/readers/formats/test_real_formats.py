import json

import numpy as np
import pytest
import wfdb
import xarray as xr

import bsdtw_dask


@pytest.fixture(scope="module")
def cohort(data, tmp_path_factory):
    return bsdtw_dask.ingest(
        data / "formats", tmp_path_factory.mktemp("formats") / "c.zarr", fs=100
    )


def test_every_file_gives_what_its_usual_reader_does(data, cohort):
    expected = json.loads((data / "formats" / "expected.json").read_text())
    names = [entry["path"].rpartition("/")[2].rpartition(".")[0] for entry in expected]
    assert "the same samples as a103l," in cohort.failures["a103l-no-len"]
    names = [name.removesuffix("-no-len") for name in names]
    assert (cohort.recordings, len(cohort.failures)) == (sorted({*names}), 1)
    rows = cohort.channels()
    for name, entry in zip(names, expected, strict=True):
        for channel in entry["channels"]:
            (row,) = (
                r
                for r in rows
                if r["recording"] == name and channel["name"] in (None, r["channel"])
            )
            kept_gaps = 1800 if "EDF+D" in entry["quirk"] else 0
            assert (row["signal"], row["fs"]) == (
                channel["kind"],
                pytest.approx(channel["fs"], rel=1e-9),
            )
            assert (row["samples"], row["missing"]) == (
                channel["n_samples"] + kept_gaps,
                channel["n_nan"] + kept_gaps,
            )
            if channel["mean"] is not None:
                assert np.nanmean(cohort.signal(name, row["channel"])) == pytest.approx(
                    channel["mean"], rel=1e-6
                )


def test_start_times_are_kept_even_in_the_year_2704(cohort):
    starts = {row["recording"]: row["start"] for row in cohort.channels()}
    assert starts["s25047-2704-05-04-10-44"] == "2704-05-04T10:44:18.529000"
    assert starts["BVP"] == "2019-03-01T15:15:01+00:00"


def test_an_incomplete_record_names_what_is_missing(data, caplog):
    record = xr.open_dataset(
        data / "formats/wfdb_multiseg_variable/p000878/p000878-2137-10-26-16-57.hea", engine="bsdtw"
    )
    assert record.PLETH.size == 7500
    assert "3269321_0003" in caplog.text


@pytest.mark.parametrize(
    "name", ["wfdb_multifreq/03700181", "wfdb_flac/mixedsignals", "wfdb_single/a103l-no-len"]
)
def test_reading_in_blocks_changes_nothing(data, monkeypatch, name):
    monkeypatch.setattr("bsdtw_dask.readers.formats.wfdb_record.BLOCK", 20_011)
    ours = xr.open_dataset(data / "formats" / f"{name}.hea", engine="bsdtw")
    whole = wfdb.rdrecord(str(data / "formats" / name), smooth_frames=False)
    for channel, samples in zip(ours.values(), whole.e_p_signal, strict=True):
        np.testing.assert_array_equal(channel, samples)


def test_known_facts_are_taken_from_headers(data):
    assert xr.open_dataset(data / "bidmc/bidmc01.hea", engine="bsdtw").attrs == {
        "start": "",
        "age": "88",
        "sex": "M",
        "location": "micu",
    }
    capnobase = xr.open_dataset(data / "capnobase/0009_8min.mat", engine="bsdtw")
    assert (capnobase.pleth.fs, capnobase.pleth.size) == (300, 144001)
    assert {"age", "weight", "ventilation"} <= capnobase.attrs.keys()

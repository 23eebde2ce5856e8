"""Rows and blocks whose stamps are late, missing or counted in another way."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bsdtw_dask import InputError
from tests.readers.hospital.exports import FS, UNIX, blocks, pressure, pulse, read, table, with_gap


def test_a_rate_that_drifts_under_jitter_is_followed_without_the_jitter(tmp_path):
    steps = np.repeat([1 / 48, 1 / 52], 6000)
    true = steps.cumsum() - steps[0]
    stamps = true + np.random.default_rng(0).uniform(-0.008, 0.008, len(true)) * (true > 0)
    pd.DataFrame({"time": stamps, "ABP": np.sin(7 * true)}).to_csv(tmp_path / "a.csv", index=False)
    (recording,) = read(tmp_path / "a.csv")
    assert "resampled to 50 Hz" in recording.notices
    samples = pressure(recording)
    errors = np.abs(samples - np.sin(7 * np.arange(len(samples)) / 50))
    assert np.median(errors) < 0.007  # a millisecond; the stamps themselves give 0.013


def test_rows_without_a_stamp_keep_their_place(tmp_path):
    rows = table()
    rows.loc[rows.index % FS > 0, "time"] = pd.NaT
    rows.to_csv(tmp_path / "a.csv", index=False)
    (recording,) = read(tmp_path / "a.csv")
    assert recording.waveforms["ABP"].fs == FS
    np.testing.assert_array_equal(pressure(recording), pulse())


def write_messages(file, change):
    messages = (
        {"time": UNIX + second, "signal": "ABP", "units": "mmHg", "fs": FS, "values": list(samples)}
        | change(second)
        for second, samples in blocks()
    )
    file.write_text("".join(json.dumps(one) + "\n" for one in messages))
    return file


def test_a_block_without_a_time_is_a_gap(tmp_path):
    file = write_messages(
        tmp_path / "a.jsonl", lambda second: {"time": None} if second == 9 else {}
    )
    (recording,) = read(file)
    np.testing.assert_allclose(pressure(recording), with_gap([9]))
    assert "1 of its blocks have no time" in recording.notices


def test_blocks_in_other_units_are_never_one_signal(tmp_path):
    file = write_messages(tmp_path / "a.jsonl", lambda s: {"units": "kPa"} if s >= 20 else {})
    seconds = {
        one.units: np.isfinite(recording.samples[name]).sum() / FS
        for recording in read(file)
        for name, one in recording.waveforms.items()
    }
    assert seconds == {"mmHg": 20, "kPa": 10}


def test_a_broken_message_is_named(tmp_path):
    file = write_messages(tmp_path / "a.jsonl", lambda _: {})
    file.write_text(file.read_text().replace(f"{UNIX + 9},", f"{UNIX + 9}"))
    with pytest.raises(InputError, match="line 10 is not JSON"):
        read(file)


def test_netcdf_counts_from_its_own_date_in_units_of_a_fixed_length(tmp_path):
    def written(units):
        time = "time", 3000.0 + 20 * np.arange(len(pulse())), {"units": f"{units} since 2024-03-14"}
        xr.Dataset({"ABP": ("time", pulse())}, {"time": time}).to_netcdf(tmp_path / f"{units}.nc")
        return tmp_path / f"{units}.nc"

    (recording,) = read(written("ms"))
    assert (recording.start, recording.waveforms["ABP"].fs) == ("2024-03-14T00:00:03", FS)
    with pytest.raises(InputError, match="no fixed length"):
        read(written("months"))

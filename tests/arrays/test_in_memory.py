"""Beats in memory are results like any others."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError, detect
from bsdtw_dask.tables.arguments import held_by
from tests.arrays.patients import FS, cohort, pulse, rows
from tests.helpers import assert_same_beats, ecg


def lines():
    data = cohort(400).assign(ABP=(("subject", "time"), rows(400, "abp"), {"units": "mmHg"}))
    return data.assign_coords(time=pd.date_range("2024-03-14", periods=20_000, freq="20ms"))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return bsdtw_dask.detect_cohort(lines(), tmp_path_factory.mktemp("lines") / "r.zarr")


def test_they_are_the_dataset_of_a_store(stored):
    beats = lines().bsdtw.detect()
    xr.testing.assert_identical(
        beats.drop_attrs(deep=False), stored.compute().drop_attrs(deep=False)
    )
    alone = detect(pulse("p01"), FS)
    assert list(alone.data_vars) == list(stored.data_vars)
    assert set(alone.coords) == set(stored.coords) - {"age", "arm"}


@pytest.mark.parametrize(
    "read",
    [
        bsdtw_dask.windows,
        bsdtw_dask.episodes,
        bsdtw_dask.recordings,
        lambda beats: bsdtw_dask.windows(beats.sel(subject="p02"), minutes=1),
        lambda beats: bsdtw_dask.windows(beats, periods=pd.DataFrame({"period": ["all"]})),
        lambda beats: bsdtw_dask.select_beats(beats, subject="p03", channel="ABP"),
        lambda beats: bsdtw_dask.pulses(beats, 8),
        lambda beats: bsdtw_dask.add_features(beats, families="indices"),
        lambda beats: bsdtw_dask.map_beats(beats, lambda x, fs, b: {"top": b.time * 0 + x.max()}),
        lambda beats: bsdtw_dask.query(
            beats, "select arm, max(sbp) from beats group by 1 order by 1"
        ).to_xarray(),
    ],
)
def test_every_function_takes_them(stored, client, read):
    xr.testing.assert_equal(read(lines().bsdtw.detect()), read(stored).compute())


def test_they_can_be_scored_exported_plotted_and_reported(tmp_path):
    truth = bsdtw_dask.simulate(60, FS)
    beats = detect(truth.samples, FS)
    scores = bsdtw_dask.evaluate(
        beats, pd.DataFrame({"systolic_peak": truth.landmarks["systolic_peak"]})
    )
    assert scores.pooled_f1.item() > 0.99
    assert bsdtw_dask.export(beats, tmp_path / "beats.csv") == len(beats.time)
    assert bsdtw_dask.plot(beats, "array").lines
    bsdtw_dask.report(beats, tmp_path / "report.html")
    with pytest.raises(InputError, match="use detect_cohort"):
        bsdtw_dask.edit(beats, undo=1)


LEAD = ecg(np.arange(0, 61, 1.0), 60, FS)
MOTION = np.random.default_rng(0).normal(size=(3000, 3))


@pytest.mark.parametrize(
    "find",
    [
        lambda: detect(pulse("p01", 60, "abp") / 4, FS, "pap", units="mmHg"),
        lambda: detect(LEAD, FS, "ecg"),
        lambda: detect(pulse("p01", 60), FS, motion=MOTION, keep_doubtful=True),
        lambda: detect(
            {"II": LEAD, "ABP": pulse("p01", 60, "abp"), "x": pulse("p01", 60)}, FS, method="wtw"
        ),
        lambda: detect(pulse("p01", 60), FS, method=lambda x, fs: np.arange(1, 59.0)),
        lambda: detect(
            pd.Series(
                pulse("p01", 60),
                pd.date_range("2024", periods=3000, freq="20ms", tz="CET"),
                name="HR",
            )
        ),
        lambda: xr.DataArray(
            [pulse("p01", 60)] * 2, {"subject": ["a", "b"]}, ("subject", "t")
        ).bsdtw.detect(FS),
        lambda: xr.DataArray([[pulse("p01", 60)] * 2] * 2).bsdtw.detect(FS),
        lambda: cohort(60).assign(II=("time", LEAD)).isel(subject=0).bsdtw.detect(method="wtw"),
    ],
)
def test_any_kind_of_beats_has_its_store(find):
    beats = find()
    assert bsdtw_dask.recordings(beats).beats.sum() == len(beats.time) > 50


def test_changed_beats_or_samples_are_refused():
    samples = pulse("p01", 60).copy()
    beats, other = detect(samples, FS), detect(samples, FS)
    with pytest.raises(InputError, match="ibi was changed"):
        bsdtw_dask.windows(beats.assign(ibi=2 * beats.ibi))
    with pytest.raises(InputError, match="a selection of those by labels"):
        bsdtw_dask.windows(beats.isel(beat=slice(10)))
    with pytest.raises(InputError, match="another process"):
        bsdtw_dask.windows(pickle.loads(pickle.dumps(beats)))
    samples *= 2
    with pytest.raises(InputError, match="samples have changed"):
        bsdtw_dask.windows(other)


def test_the_temporary_store_goes_with_the_beats():
    beats = detect(pulse("p01"), FS)
    store = held_by(beats).subset(beats).results.location
    assert store.exists()
    del beats
    gc.collect()
    assert not store.exists()


def test_a_name_and_units_say_what_an_array_is():
    line = xr.DataArray(
        pulse("p01", 60, "abp"), dims="time", name="ABP", attrs={"units": "mmHg", "fs": FS}
    )
    expected = detect(line.values, FS, "abp", units="mmHg")
    for beats in (line.bsdtw.detect(), detect(line), line.rename("x").bsdtw.detect()):
        assert_same_beats(expected, beats)
        assert beats.sbp.count() > 50
    assert not line.drop_attrs().bsdtw.detect(FS, "ppg").sbp.count()
    with pytest.raises(InputError, match="no pulse channel"):
        line.rename("ECG").drop_attrs().bsdtw.detect(FS)


@pytest.mark.parametrize(
    "times", [np.arange(6000) / FS, np.arange(6000), pd.to_timedelta(20 * np.arange(6000), "ms")]
)
def test_beats_lie_on_the_users_time_after_a_slice(tmp_path, times):
    array = xr.DataArray(pulse("p02", 120), {"time": times}, name="ppg", attrs={"fs": FS})
    whole, part = array.bsdtw.detect(), array.isel(time=slice(2003, None))
    for beats in (part.bsdtw.detect(), bsdtw_dask.detect_cohort(part, tmp_path / "r.zarr")):
        placed = (beats.time + beats.time_offset).values
        np.testing.assert_allclose(placed[-50:], whole.time[-50:], atol=0.005)

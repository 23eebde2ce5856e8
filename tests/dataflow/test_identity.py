"""The same samples give the same beats, to the bit, however the work is cut."""

import itertools
import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bsdtw_dask
from bsdtw_dask import InputError, Stream, detect, simulate
from bsdtw_dask.in_memory import graph
from tests.helpers import assert_same_beats, results_of


def eventful(hours, fs, seed):
    """Rate changes, gaps, flat lines and noise, most of them on or beside an epoch's border."""
    random = np.random.default_rng(seed)
    samples = simulate(
        3600 * hours, fs, rate=random.uniform(35, 160, round(6 * hours) or 1), seed=seed
    ).samples
    for border in np.arange(600, 3600 * hours, 600):
        first = round((border + random.uniform(-15, 5)) * fs)
        lost = samples[first : first + round(random.choice([0, 1, 8, 40, 700]) * fs)]
        lost[:] = [np.nan, 0.0, random.normal(size=len(lost))][random.integers(3)]
    return samples


def streamed(samples, fs, sizes, **options):
    stream = Stream(fs, **options)
    cuts = itertools.takewhile(
        lambda cut: cut < len(samples), itertools.accumulate(itertools.cycle(sizes))
    )
    parts = [stream.push(part) for part in np.split(samples, list(cuts))]
    return xr.concat([*(part for part in parts if part.sizes["beat"]), stream.flush()], "beat")


@settings(max_examples=12)
@given(
    st.integers(0, 99),
    st.sampled_from([31.7, 64, 125]),
    st.lists(st.integers(0, 200_000), max_size=4),
    st.floats(1, 100),
)
def test_stream_and_accessor(seed, fs, sizes, minutes):
    samples = eventful(2.5 + seed / 1000, fs, seed)
    whole = detect(samples, fs)
    assert_same_beats(whole, streamed(samples, fs, [*sizes, 4099]))
    lazy = xr.DataArray(dask.array.from_array(samples, 50_000 + seed), dims="time")
    assert_same_beats(whole, lazy.bsdtw.detect(fs, chunk_minutes=minutes))
    whole = detect(samples, fs, keep_doubtful=True)
    linked = whole.ibi.notnull().values[1:]
    np.testing.assert_allclose(whole.ibi[1:][linked], np.diff(whole.time)[linked], atol=1e-9)
    assert (whole.end.notnull()[:-1] == linked).all()


@pytest.mark.parametrize("method", ["boosted", "paper-dt", "spring", "threshold", "iem"])
def test_on_a_cluster(tmp_path, client, method):
    signals = {
        f"r{seed}": {"ABP": eventful(hours, 50, seed)} for seed, hours in enumerate([2, 0.01, 1])
    }
    for minutes in (10, 35) if method == "boosted" else (20,):
        results = results_of(
            tmp_path / str(minutes), signals, fs=50, method=method, chunk_minutes=minutes
        )
        for name, channels in signals.items():
            assert_same_beats(
                detect(channels["ABP"], 50, "abp", method=method),
                bsdtw_dask.select_beats(results, recording=name),
            )


def test_live_mode_too(tmp_path):
    samples = simulate(90, 50, rate=[30, 130, 60]).samples
    samples[2000:2400] = np.nan
    whole = detect(samples, 50, live=True)
    assert_same_beats(whole, streamed(samples, 50, [1], live=True))
    results = results_of(tmp_path, {"a": {"PLETH": samples}}, fs=50, live=True, chunk_minutes=0.1)
    assert_same_beats(whole, bsdtw_dask.select_beats(results))


@pytest.mark.parametrize("rate", [40, 59, 173])
def test_live_beats_are_whole_wherever_a_seam_cuts_them(rate):
    samples = simulate(301, 50, rate=rate).samples
    live, offline = detect(samples, 50, live=True), detect(samples, 50)
    assert live.attrs["usable"] == pytest.approx(offline.attrs["usable"], abs=0.02)
    live, offline = (beats.where(beats.time > 10, drop=True) for beats in (live, offline))
    np.testing.assert_allclose(live.time, offline.time, atol=0.02)
    np.testing.assert_allclose(live.ibi[1:], np.diff(live.time))
    np.testing.assert_array_equal(live.end[:-1], live.onset[1:])
    assert live.dicrotic_notch.count() >= offline.dicrotic_notch.count() - 1


def test_no_beat_is_lost_or_doubled_at_a_seam():
    simulation = simulate(2 * 3600, 50, rate=173)
    beats = detect(simulation.samples, 50)
    assert abs(beats.sizes["beat"] - len(simulation.landmarks["onset"])) <= 1
    assert 0.31 < beats.ibi.min() < beats.ibi.max() < 0.39
    assert beats.ibi.isnull().sum() == 1


def test_a_stream_holds_no_more_as_it_goes_on():
    stream, samples, held = Stream(50), simulate(600, 50).samples, []
    tracemalloc.start()
    for _ in range(40):
        stream.push(samples)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] < held[5] + 200_000
    assert stream.flush().sizes["beat"] > 0
    with pytest.raises(InputError, match="flushed"):
        stream.push(samples)


def test_the_accessor_labels_beats_and_never_holds_a_whole_signal(monkeypatch):
    signals = np.array([simulate(3600, 50, seed=seed).samples for seed in range(2)])
    coordinates = {
        "subject": ["a", "b"],
        "age": ("subject", [30, 40]),
        "time": pd.date_range("2020", periods=180_000, freq="20ms"),
    }
    array = xr.DataArray(signals, coordinates, ("subject", "time")).chunk(subject=1, time=20_000)
    sizes, call = [], graph._BeatsTask.__call__
    monkeypatch.setattr(
        graph._BeatsTask,
        "__call__",
        lambda task, way, stretch: sizes.append(stretch.size) or call(task, way, stretch),
    )
    beats = array.T.bsdtw.detect(chunk_minutes=10)
    assert max(sizes) < 65_000
    assert_same_beats(detect(signals[1], 50), beats.isel(beat=beats.subject == "b"))
    assert set(beats.age.values) == {30, 40}
    assert (array[0].compute().bsdtw.detect().subject == "a").all()
    with pytest.raises(InputError, match="rate is unknown"):
        array.drop_vars("time").bsdtw.detect()

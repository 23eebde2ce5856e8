"""A user's own measures, training sets, Dask graphs and pandas objects."""

import hashlib
import shutil
import threading
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.ensemble import RandomForestRegressor

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.plugins import Plugin
from tests.helpers import assert_same_beats, results_of, write_recordings


def never(*_, **__):
    raise AssertionError("something was computed")


def heights(samples, fs, beats):
    peaks = np.interp(beats.systolic_peak * fs, np.arange(len(samples)), samples)
    return {"height": peaks, "step": np.diff(beats.time, prepend=np.nan)}


@pytest.fixture(scope="module")
def signals():
    return {name: bsdtw_dask.simulate(1900, 50, seed=k).samples for k, name in enumerate("ab")}


@pytest.fixture(scope="module")
def untouched(tmp_path_factory, signals):
    recordings = {"a": {"PLETH": signals["a"]}, "b": {"PLETH": -signals["b"]}}
    return results_of(tmp_path_factory.mktemp("own"), recordings, fs=50, chunk_minutes=10)


@pytest.fixture
def store(untouched, tmp_path, monkeypatch):
    monkeypatch.setattr("bsdtw_dask.dataflow.queries.TASK_COST", 10_000)
    return shutil.copytree(untouched.parent, tmp_path / "copy") / untouched.name


def test_a_measure_on_workers_sees_across_every_border(client, untouched, signals):
    measured, beats = bsdtw_dask.map_beats(untouched, heights), bsdtw_dask.select_beats(untouched)
    np.testing.assert_allclose(measured.step, beats.ibi, atol=1e-9)
    own = beats.recording.values == "a"
    expected = np.interp(beats.systolic_peak[own] * 50, np.arange(95_000), signals["a"])
    np.testing.assert_allclose(measured.height[own], expected, atol=1e-9)


def test_a_stored_measure_resumes_grows_and_is_reached_from_sql(store, tmp_path):
    calls, broken = [], tmp_path / "broken"

    def flaky(samples, fs, beats):
        calls.append(beats.recording)
        assert beats.recording != "b" or not broken.exists(), "no luck"
        return heights(samples, fs, beats)

    broken.touch()
    first = bsdtw_dask.map_beats(store, flaky, name="mine")
    assert list(first.failures) == ["b"]
    sql = "select recording, count(height) > 0, min(failed) from mine group by all order by 1"
    assert bsdtw_dask.query(store, sql).values.tolist() == [["a", True, 0], ["b", False, 1]]
    broken.unlink()
    xr.testing.assert_identical(
        bsdtw_dask.map_beats(store, flaky, name="mine").compute(),
        bsdtw_dask.map_beats(store, heights),
    )
    calls.clear()
    bsdtw_dask.add_features(store, families="indices", overwrite=True)
    bsdtw_dask.map_beats(store, flaky, name="mine")
    assert not calls

    cohort = bsdtw_dask.ingest(write_recordings(tmp_path / "more", 1), store.parent / "cohort.zarr")
    bsdtw_dask.detect_cohort(cohort, store)
    count = "select count(distinct recording) from features where height is not null"
    assert bsdtw_dask.query(store, count).iloc[0, 0] == 2
    bsdtw_dask.remove(store, recording="a")
    stored = bsdtw_dask.map_beats(store, flaky, name="mine")
    assert bsdtw_dask.query(store, count).iloc[0, 0] == 2
    np.testing.assert_array_equal(stored.height, bsdtw_dask.map_beats(store, heights).height)
    assert bsdtw_dask.export(store, tmp_path / "a.csv", table="mine") == stored.sizes["beat"]

    with pytest.raises(InputError, match="another function"):
        bsdtw_dask.map_beats(store, heights, name="mine")
    ones = bsdtw_dask.map_beats(store, lambda x, fs, b: {"height": b.time * 0 + 1}, name="two")
    table = bsdtw_dask.query(store, "select height, two_height from features")
    assert table.two_height.sum() == ones.sizes["beat"] != table.height.sum()
    again = bsdtw_dask.map_beats(store, lambda x, fs, b: {"q": b.ibi}, name="mine", overwrite=True)
    np.testing.assert_array_equal(again.q, bsdtw_dask.open_results(store).ibi)


class Model:
    def __init__(self, gain):
        self._gain = gain

    def predict(self, values):
        return self._gain * values

    def __call__(self, samples, fs, beats):
        return {"y": self.predict(beats.ibi)}


def trained(gain):
    rows = np.linspace(0, 2, 50)[:, None]
    return RandomForestRegressor(2, random_state=0).fit(rows, gain * rows[:, 0])


def in_a_closure(model):
    return lambda x, fs, beats: {"y": model.predict(beats.quality.values[:, None]).ravel()}


def in_a_list(weights):
    def measure(samples, fs, beats):
        (terms := []).append(weights[0] * beats.ibi)
        return {"y": terms[0]}

    return measure


def as_a_global(model):
    scope = {"model": model, "__name__": "notebook"}
    exec("def measure(x, fs, beats): return {'y': model(x, fs, beats)['y']}", scope)
    return scope["measure"]


@pytest.mark.parametrize(
    "make",
    [
        Model,
        lambda gain: in_a_closure(Model(gain)),
        lambda gain: in_a_closure(trained(gain)),
        lambda gain: in_a_list([gain]),
        lambda gain: as_a_global(Model(gain)),
    ],
)
def test_a_retrained_model_is_noticed(store, make):
    for _ in range(2):
        bsdtw_dask.map_beats(store, make(1), name="mine")
    with pytest.raises(InputError, match="another version"):
        bsdtw_dask.map_beats(store, make(2), name="mine")


def test_a_model_that_cannot_be_seen_into_needs_a_version(store, caplog):
    (model := Model(1)).session = threading.Lock()
    bsdtw_dask.map_beats(store, model, name="mine")
    assert "pass version=" in caplog.text
    with pytest.raises(InputError, match="uses a lock, whose changes cannot be seen"):
        bsdtw_dask.map_beats(store, model, name="mine")
    bsdtw_dask.map_beats(store, model, name="mine", version="1", overwrite=True)
    bsdtw_dask.map_beats(store, model, name="mine", version="1")
    with pytest.raises(InputError, match="another version"):
        bsdtw_dask.map_beats(store, model, name="mine", version="2")


def test_a_plain_function_keeps_the_version_that_release_2_gave_it():
    """Or else the tables and the detectors' beats in its stores could not be added to."""
    scope = {"__name__": "notebook", "np": np, "LIMITS": (1, [2.5, "a"])}
    exec("def measure(x, fs, beats, k=3): return {'y': np.clip(beats.ibi, *LIMITS)}", scope)
    code = scope["measure"].__code__
    seen = ["", code.co_code, *code.co_names, *code.co_consts, 3, None, 1, 2.5, "a"]
    assert (
        Plugin.of(scope["measure"]).version == hashlib.sha256(repr(seen).encode()).hexdigest()[:12]
    )


@pytest.mark.parametrize(
    ("function", "name", "message"),
    [
        (lambda *_: {"a": [1.0]}, None, "a number for each"),
        (lambda *_: [1.0], None, "one number a beat"),
        (lambda *_: 1 / 0, "mine", "ZeroDivisionError"),
        (lambda x, fs, b: {"Time": b.time}, "mine", "time, which is taken"),
        (heights, "../up", "cannot name"),
        (heights, "beats", "taken"),
    ],
)
def test_a_faulty_measure_is_refused(store, function, name, message):
    with pytest.raises(InputError, match=message):
        bsdtw_dask.map_beats(store, function, name=name)


def test_pulses_are_lazy_aligned_and_upright(store, signals):
    bsdtw_dask.edit(store, {"recording": "a", "start": 10, "stop": 20, "action": "delete"})
    with dask.config.set(scheduler=never):
        results = bsdtw_dask.open_results(store)
        every = bsdtw_dask.pulses(results, 32)
        some = bsdtw_dask.pulses(store, 32, where="recording = 'b' and ibi > 0.87 -- slow ones")
        assert "recording" in results._repr_html_()
    beats = bsdtw_dask.select_beats(store)
    np.testing.assert_array_equal(every.time, beats.time)
    for row in (40, 700, beats.sizes["beat"] - 5):
        times = np.linspace(beats.onset[row].item(), beats.end[row].item(), 32)
        expected = np.interp(times * 50, np.arange(95_000), signals[beats.recording[row].item()])
        np.testing.assert_allclose(every[row], expected, atol=1e-9)
    np.testing.assert_array_equal(every.isnull().all("point"), np.isnan(beats.end - beats.onset))
    chosen = np.flatnonzero((beats.recording == "b") & (beats.ibi > 0.87))
    assert some.beat.values.tolist() == chosen.tolist() != []
    xr.testing.assert_equal(some.drop_vars("beat"), every[chosen])
    assert bsdtw_dask.pulses(store, where="false").values.shape == (0, 128)


def test_results_lead_to_their_signals(untouched, signals):
    cohort = bsdtw_dask.open_cohort(untouched)
    np.testing.assert_array_equal(cohort.signal("a", "PLETH"), signals["a"])
    assert "<td>PLETH</td>" in cohort._repr_html_()


def test_the_accessor_and_windows_join_a_graph(client, untouched, signals, tmp_path):
    array = xr.DataArray(list(signals.values()), {"who": list(signals)}, ("who", "time"))
    array = array.assign_coords(age=("who", [30, 40])).chunk(time=20_000)
    with dask.config.set(scheduler=never):
        lazy = array.bsdtw.detect(50, compute=False, chunk_minutes=10)
        written = lazy.to_zarr(tmp_path / "beats.zarr", consolidated=False)
        windows = bsdtw_dask.windows(untouched, compute=False)
        mean = windows.rmssd.mean()
    beats, _, mean = dask.compute(lazy, dask.delayed(bool)(written), mean)
    xr.testing.assert_identical(beats, array.compute().bsdtw.detect(50))
    assert_same_beats(beats, xr.open_zarr(tmp_path / "beats.zarr", consolidated=False))
    xr.testing.assert_identical(windows.compute(), eager := bsdtw_dask.windows(untouched))
    assert mean == pytest.approx(eager.rmssd.mean().item())


@pytest.mark.parametrize("kind", ["dates", "zoned", "durations", "seconds", "counts"])
def test_a_series_keeps_its_gaps(signals, kind):
    samples, counts = signals["a"].copy(), np.arange(95_000)
    samples[20_000:29_000] = np.nan
    dates = pd.date_range("2704-03-14 10:00", periods=95_000, freq="20ms", unit="us")
    index = {
        "dates": dates,
        "zoned": dates.tz_localize("UTC").tz_convert("+02:00"),
        "durations": dates - dates[0],
        "seconds": counts / 50,
        "counts": counts,
    }[kind]
    series, fs = pd.Series(samples, index).dropna(), 50 if kind == "counts" else None
    beats = bsdtw_dask.detect(series, fs)
    assert_same_beats(beats, bsdtw_dask.detect(samples, 50))
    array = xr.DataArray(series.values, {"time": series.index}).chunk(time=30_000)
    assert_same_beats(beats, lazily := array.bsdtw.detect(fs, chunk_minutes=10))
    for one in (beats, lazily) if kind in ("dates", "zoned") else ():
        elapsed = (one.clock.values - dates.values[0]) / np.timedelta64(1, "s")
        np.testing.assert_allclose(elapsed, beats.time, atol=1e-6)
    measured = (bsdtw_dask.features(x, 50, beats, families="indices") for x in (series, samples))
    xr.testing.assert_equal(*measured)


def test_an_index_that_cannot_be_used(signals, caplog):
    with pytest.raises(InputError, match="pass fs="):
        bsdtw_dask.detect(pd.Series(signals["a"]))
    series = pd.Series(signals["a"], pd.date_range("2024-01-01", periods=95_000, freq="s"))
    assert bsdtw_dask.detect(series, 50).clock.isnull().all()
    assert "the index gives 1 Hz" in caplog.text
    with pytest.raises(InputError, match="backwards"):
        bsdtw_dask.detect(series[::-1], 50)


def test_a_notebook_shows_progress(store, monkeypatch):
    import IPython.display

    shown = []

    def display(bar, display_id):
        shown.append(bar.data)
        return SimpleNamespace(update=lambda bar: shown.append(bar.data))

    monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr(IPython.display, "display", display)
    bsdtw_dask.map_beats(store, heights)
    assert 'value="0" max="8"' in shown[0]
    assert 'value="8" max="8"' in shown[-1]

"""Whether a pause is the heart's or the sensor's."""

import shutil

import numpy as np
import pytest

import bsdtw_dask
from benchmarks import episodes as benchmark
from benchmarks import open_sets
from tests.analysis.episodes.scenes import changed, channels, decaying, episodes, held, noise, quiet
from tests.helpers import results_of

START, STOP = 100, 130


@pytest.fixture(scope="module")
def recordings():
    line, pleth, lead = channels().values()
    sinking, still, silent = (
        decaying(line, START, STOP),
        *(quiet(x, START, STOP) for x in (pleth, lead)),
    )

    def on_line(function):
        return {"ABP": changed(line, START, STOP, function)}

    def rippling(rate):
        return changed(
            sinking, START, STOP, lambda t, x: x + 1.2 * np.sin(2 * np.pi * rate / 60 * t)
        )

    fading = changed(line, START - 6, START, lambda t, x: 80 + (x - 80) * (1 - t / 7))
    return {
        "arrest": {"ABP": sinking},
        "arrest, slow": {"ABP": decaying(line, START, STOP, static=30, tau=5)},
        "arrest, in all": {"ABP": sinking, "PLETH": held(pleth, START, STOP, 0), "II": silent},
        "arrest, in two lines": {"ABP": sinking, "ART": decaying(line + 3, START, STOP)},
        "arrest, without a line": {"PLETH": still, "II": silent},
        "arrest, flushed": {"ABP": held(sinking, 115, 117, 300)},
        "arrest, in a tachycardia": {"ABP": rippling(140)},
        "arrest, knocked": {
            "ABP": changed(sinking, 115, 115.4, lambda t, x: x + 6 * np.sin(np.pi * t / 0.4) ** 2)
        },
        "fault, leaking cuff": {"ABP": rippling(70)},
        "fault, flush": on_line(lambda t, x: 300),
        "fault, zeroing": on_line(lambda t, x: noise(len(t), 0.3)),
        "fault, open line": {"ABP": decaying(line, START, STOP, static=0)},
        "fault, sample": on_line(lambda t, x: 250 - 160 * np.exp(-t / 12)),
        "fault, kink": on_line(lambda t, x: 90 + noise(len(t), 0.3)),
        "fault, missing": on_line(lambda t, x: np.nan),
        "fault, cuff": {"ABP": decaying(fading, START, STOP, static=30)},
        "fault, cuff and ECG": {"ABP": sinking, "PLETH": still, "II": lead},
        "fault, other arm": {"ABP": sinking, "PLETH": pleth},
        "fault, probe off": {"PLETH": held(pleth, START, STOP, 0)},
        "fault, probe loose": {"ABP": line, "PLETH": still},
        "unclear, probe": {"PLETH": still},
        "unclear, drop": on_line(lambda t, x: 25 + noise(len(t), 0.3)),
        "unclear, probe and lead": {
            "PLETH": held(pleth, START, STOP, 0),
            "II": changed(lead, START, STOP, lambda t, x: noise(len(t), 0.5)),
        },
        "well": {"ABP": line, "PLETH": pleth, "II": lead},
    }


@pytest.fixture(scope="module")
def store(recordings, tmp_path_factory):
    return results_of(tmp_path_factory.mktemp("pauses"), recordings, ecg=True)


def test_each_pause_is_named_once_or_not_at_all(store, recordings):
    rows = episodes(store)
    expected = {"arrest": {"no_pulse"}, "fault": {"sensor_fault"}}
    found = {name: set(rows.kind[rows.recording == name]) for name in recordings}
    assert found == {name: expected.get(name.split(",")[0], set()) for name in recordings}
    arrests = rows[rows.kind == "no_pulse"].set_index("recording")
    assert arrests.index.is_unique
    np.testing.assert_allclose(arrests[["start", "stop"]], [[START, STOP]] * 8, atol=2)
    assert arrests.extreme["arrest, in all"] == pytest.approx(20, abs=0.5)
    assert arrests.channel["arrest, in all"] == "ABP"
    assert np.isnan(arrests.extreme["arrest, without a line"])
    assert 0.8 < arrests.observed["arrest, flushed"] < 0.95
    faults = rows[rows.kind == "sensor_fault"].groupby("recording").channel.agg(sorted)
    assert (faults["fault, other arm"], faults["fault, probe loose"]) == (["ABP"], ["PLETH"])


@pytest.mark.parametrize("minutes", [5, 1])
def test_a_window_without_a_pulse_does_not_read_as_normal(store, recordings, minutes):
    rows = bsdtw_dask.query(store, "from windows", window_minutes=minutes)
    rows = rows[rows.start <= START].groupby(["recording", "channel"]).last()
    lost, well = rows.loc["arrest, in all"], rows.loc["well"]
    start, stop = lost.start.iloc[0], min(lost.stop.iloc[0], 200)
    seconds = min(stop, STOP) - START
    assert lost.no_pulse.tolist() == pytest.approx([seconds] * 3, abs=1.2)
    assert (well.no_pulse == 0).all()
    assert not lost.hrv_reliable.any()
    assert lost.pulse_rate.tolist() == pytest.approx(
        [70 * (1 - seconds / (stop - start))] * 3, rel=0.04
    )
    true = recordings["arrest, in all"]["ABP"][int(125 * start) : int(125 * stop)].mean()
    assert lost["map"]["ABP"] == pytest.approx(true, abs=1)
    assert true < well["map"]["ABP"] - 9


def test_a_window_within_it_has_no_rate_and_the_static_pressure(store):
    sql = "from windows where recording = 'arrest' and start = 110"
    (row,) = bsdtw_dask.query(store, sql, window_minutes=1 / 6).itertuples()
    assert (row.pulse_rate, row.no_pulse, row.map) == pytest.approx((0, 10, 20), abs=0.2)


def test_a_long_one_is_one_episode_and_counts_as_hypotension(tmp_path):
    line, _, lead = channels(2400).values()
    recording = {"ABP": decaying(line, 500, 2400).round(), "II": lead}
    store = results_of(tmp_path, {"a": recording}, ecg=True, chunk_minutes=10)
    rows = episodes(store)
    assert rows.kind.tolist() == ["no_pulse", "hypotension"]
    np.testing.assert_allclose(rows[["start", "stop"]], [[500, 2400]] * 2, atol=2)
    assert rows.area[1] == pytest.approx(45 * 1900 / 60, rel=0.01)


def test_edits_and_the_least_duration(recordings, tmp_path):
    store = results_of(tmp_path, {"arrest": recordings["arrest"]})
    before = episodes(store)
    assert episodes(store, thresholds={"pause_seconds": 2}).equals(before)
    assert episodes(store, thresholds={"pause_seconds": 40}).empty
    shutil.rmtree(tmp_path / "cohort.zarr")  # what the signal showed is kept without it
    bsdtw_dask.edit(store, [{"recording": "arrest", "start": 110, "action": "add"}])
    assert episodes(store).stop.tolist() == [110, before.stop[0]]
    bsdtw_dask.edit(store, [{"recording": "arrest", "start": 90, "stop": 140, "action": "exclude"}])
    assert episodes(store).empty
    assert bsdtw_dask.query(store, "from windows").no_pulse[0] == 0
    bsdtw_dask.edit(store, undo=[1, 2])
    assert episodes(store).equals(before)


@pytest.mark.parametrize(("folder", "least"), [("icu_alarms", 2), ("icu_abp", 9)])
def test_real_arrests_and_faults_of_the_line(data, folder, least, tmp_path):
    reference = open_sets.references(data, folder)
    names = [name for name, truth in reference.items() if {"no_pulse", "line_fault"} & {*truth}]
    if not names:
        pytest.skip("these references have no labelled pauses")
    store = benchmark.run([data / folder / f"{name}.hea" for name in names], tmp_path, signal="abp")
    scores = benchmark.score_pauses(episodes(store), reference)
    assert (scores["missed"], scores["invented"]) == (0, 0)
    assert scores["faults named"] >= least

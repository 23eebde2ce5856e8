import logging
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bsdtw_dask
from bsdtw_dask import InputError, edit, query, select_beats
from bsdtw_dask.commands.new_edits import _still_to_make
from bsdtw_dask.storage.edit_log import Edit
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.revisions import apply_in_turn
from tests.helpers import ecg, results_of, text_in, write_recordings


def line(action, start, stop=None, recording="a", **more):
    return {"recording": recording, "action": action, "start": start, "stop": stop} | more


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    pulse = bsdtw_dask.simulate(120, 125, rate=60).samples
    pulse[50 * 125 : 53 * 125] = np.nan
    line = bsdtw_dask.simulate(120, 125, signal="abp", rate=60).samples
    recordings = {"0012": {"PLETH": pulse[::-1].copy()}, "a": {"PLETH": pulse}}
    store = results_of(
        tmp_path_factory.mktemp("edits"),
        recordings | {"b": {"PLETH": pulse[:9000], "ABP": line[:9000]}},
    )
    bsdtw_dask.add_features(store, families="width")
    return store


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "results.zarr")


def times_of(store, recording="a"):
    return select_beats(store, recording=recording).time.values


def test_every_table_follows_the_edits(bsdtw, store, tmp_path):
    old, features = times_of(store), query(store, "from features where recording = 'b'")
    before = query(store, "from recordings where recording = 'a'").iloc[0]
    (tmp_path / "e.csv").write_text(
        "Recording;Channel;Start;Stop;Action;Note\n"
        + f"a;;{old[10] + 0.05:.2f};;Delete;NA\na;pleth;{old[20] + 0.5};;add;3,250\n".replace(
            ".", ","
        )
        + "a;;60;120;exclude;=1+1\n"
    )
    bsdtw("edit", store, tmp_path / "e.csv")

    beats = query(store, "from beats where recording = 'a'")
    np.testing.assert_array_equal(beats.time, np.sort([*np.delete(old, 10), old[20] + 0.5]))
    assert beats.ibi[10] == old[11] - old[9]
    assert beats.end[9] == beats.onset[10]
    assert beats.ibi[[20, 21]].tolist() == pytest.approx([0.5, old[21] - old[20] - 0.5])
    assert (beats.quality[20], np.isnan(beats.onset[20])) == (1, True)
    assert ((beats.artefact == "excluded") == (beats.time >= 60)).all()
    assert (beats.quality[beats.time >= 60] == 0).all()

    windows = query(store, "from windows where recording = 'a'", window_minutes=1)
    assert windows.beats.tolist() == [(beats.quality >= 0.5).sum(), 0]
    assert np.isnan(windows.pulse_rate[1])
    after = query(store, "from recordings where recording = 'a'").iloc[0]
    assert (after.edits, before.edits) == (3, 0)
    assert after.usable == pytest.approx(windows.coverage[0] / 2, abs=0.01)
    assert after[
        ["usable", "missing", "flat", "clipped", "noise", "excluded"]
    ].sum() == pytest.approx(1)

    measured = query(store, "select time, W_rise_50 from features where recording = 'a'")
    assert measured.time.equals(beats.time)
    assert measured.W_rise_50[8:22].isna().tolist() == [k in (9, 19, 20) for k in range(8, 22)]
    assert query(store, "from features where recording = 'b'").equals(features)

    bsdtw("export", store, "-o", tmp_path / "out", "--format", "intervals")
    intervals = np.loadtxt(tmp_path / "out" / "a.pleth.txt")
    assert (intervals[:, 0].max() < 60, 0.5 in intervals[:, 1]) == (True, True)
    opened = bsdtw_dask.open_results(store)
    np.testing.assert_array_equal(opened.sel(recording="a", channel="PLETH").time, beats.time)
    np.testing.assert_array_equal(xr.open_zarr(store).ibi, opened.ibi)
    assert "1 stretches were excluded, 1 beats added" in " ".join(
        bsdtw("info", store).output.split()
    )


def test_the_log_is_listed_exported_and_undone(bsdtw, original, store, tmp_path):
    old = times_of(store, "0012")
    lines = [
        line("delete", old[5], recording="0012", note="=1+1"),
        line("exclude", None, note="NA"),
    ]
    assert edit(store, pd.DataFrame(lines)).number.tolist() == [1, 2]
    assert "=1+1" in bsdtw("edit", store).output
    bsdtw("export", store, "--table", "edits", "-o", file := tmp_path / "e.csv")
    assert file.read_text().startswith("recording,channel,start,stop,action,note\n")
    assert "'=1+1" in file.read_text()
    assert "made before" in bsdtw("edit", store, file).output

    copy = shutil.copytree(original, tmp_path / "copy.zarr")
    assert edit(copy, file).equals(edit(store))
    assert query(store, "select count(*) from edits").values == 2
    bsdtw("edit", store, "--undo", 1, "--undo", 2)
    assert query(store, "from beats").equals(query(original, "from beats"))
    assert "=1+1" not in text_in(store)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (line("move", 3), "no action 'move'"),
        (line("add", 3, recording="c"), "no recording 'c'"),
        (line("add", 3, recording="b"), "say whose beat it is: PLETH or ABP"),
        (line("add", 3, channel="II"), "no channel 'II'"),
        (line("add", 3, 4), "leave stop empty"),
        (line("add", 3000), "not within the signal's 120 s"),
        (line("exclude", 5, 4), "not within"),
        (line("exclude", 5), "give both start and stop"),
        (line("exclude", "2024-03-14 10:00", "2024-03-14 11:00"), "give seconds"),
        (line("add", "soon"), "not a time"),
        (line("delete", 51.5), "no beat to delete at 51.5 s"),
    ],
)
def test_a_bad_edit_changes_nothing(store, bad, message):
    with pytest.raises(InputError, match=message):
        edit(store, [line("exclude", 1, 2), bad])
    assert edit(store).empty


@pytest.mark.parametrize("how", ["at once", "one by one", "as the table grows"])
@pytest.mark.parametrize(
    "actions", ["delete add delete", "delete add delete add", "add delete add"]
)
def test_the_last_edit_of_a_beat_wins(store, actions, how):
    time = times_of(store)[9] + 0.5 * actions.startswith("add")
    lines = [line(action, time) for action in actions.split()]
    for count in range(len(lines) if how == "at once" else 1, len(lines) + 1):
        edit(store, lines[count - 1 if how == "one by one" else 0 : count])
    assert (time in times_of(store)) == actions.endswith("add")
    assert len(edit(store, lines)) == len(lines), "the same table again changes nothing"


TURNS = st.lists(
    st.tuples(st.sampled_from(["add", "delete"]), st.sampled_from([1.0, 60.0])), max_size=5
)


@settings(max_examples=300)
@given(st.lists(TURNS, max_size=4))
def test_whatever_the_log_holds_a_table_has_its_effect_once(tables):
    log, beats, detected = [], {1.0}, np.array([1.0])
    for table in tables:
        lines = [Edit("a", "", time, None, action, "") for action, time in table]
        new = _still_to_make(log, lines)
        log += [one._replace(number=number) for number, one in enumerate(new, len(log) + 1)]
        for action, time in table:
            (beats.add if action == "add" else beats.discard)(time)
        assert set(apply_in_turn(detected, log).times) == beats
        assert _still_to_make(log, lines) == []


def test_edits_across_segments_are_those_of_one_long_segment(tmp_path):
    pulse = bsdtw_dask.simulate(2500, 50).samples
    whole, cut = (
        results_of(tmp_path / str(minutes), {"a": {"PLETH": pulse}}, fs=50, chunk_minutes=minutes)
        for minutes in (60, 10)
    )
    first = Results.of(cut).reader.starts[1]
    old = times_of(whole)
    lines = [
        line("delete", old[first]),
        line("add", old[first - 1] + 0.4),
        line("delete", 1190, 1810),
    ]
    lines += [line("exclude", 2390, 2410), line("add", 1500), line("delete", old[-1])]
    for store in (whole, cut):
        bsdtw_dask.add_features(store, families="duration")
        for one in lines:
            edit(store, one)
    for table in ("beats", "recordings", "features"):
        pd.testing.assert_frame_equal(query(cut, f"from {table}"), query(whole, f"from {table}"))


def test_an_edit_writes_only_the_segments_that_it_touches(tmp_path):
    pulse = bsdtw_dask.simulate(2500, 50).samples
    store = results_of(tmp_path, {"a": {"PLETH": pulse}}, fs=50, chunk_minutes=10)
    for start in (100, 1300):
        before = Results.of(store).reader.slices["file"]
        edit(store, line("exclude", start, start + 9))
        assert np.flatnonzero(Results.of(store).reader.slices["file"] != before) == [start // 600]


ACTIONS = st.tuples(st.sampled_from(["add", "delete", "exclude"]), st.integers(0, 239))


@settings(max_examples=20)
@given(st.lists(ACTIONS, min_size=1, max_size=12, unique=True))
def test_any_edits_leave_intervals_that_are_true(original, tmp_path_factory, actions):
    store = shutil.copytree(original, tmp_path_factory.mktemp("any") / "r.zarr")
    times, lines, spans = list(times_of(store)), [], []
    for action, step in actions:
        time = step / 2
        if action == "exclude":
            spans.append((time, time + 0.3 + step % 3))
            lines.append(line(action, *spans[-1]))
        elif action == "delete":
            lines.append(line(action, times.pop(min(np.searchsorted(times, time), len(times) - 1))))
        elif not 49 < time < 54:
            lines.append(line(action, time))
            times = sorted(times + [time] * bool(np.abs(np.subtract(times, time)).min() > 0.15))
    edit(store, lines)
    beats = query(store, "from beats where recording = 'a'")
    np.testing.assert_array_equal(beats.time, times)
    assert (beats.ibi.isna() | np.isclose(beats.ibi, beats.time.diff())).all()
    usable = beats[(beats.quality >= 0.5) & (beats.quality.shift() >= 0.5) & beats.ibi.notna()]
    for start, stop in [(50, 53), *spans]:
        assert not ((usable.time > start + 1e-9) & (usable.time - usable.ibi < stop - 1e-9)).any()
    row = query(store, "from recordings where recording = 'a'").iloc[0]
    assert row.beats == len(times)
    assert row.pulse_rate == pytest.approx(60 / usable.ibi.mean(), rel=1e-4)
    assert times_of(store, "b").tolist() == times_of(original, "b").tolist()


def test_edits_outlive_additions_and_upgrades_but_not_their_recording(
    bsdtw, tmp_path, monkeypatch, caplog
):
    files, store = write_recordings(tmp_path / "files", 2, first=1), tmp_path / "r.zarr"
    bsdtw("run", files, "-o", store)
    old, opened = times_of(store, "r002"), bsdtw_dask.open_results(store)
    lines = [line("delete", old[7], recording="r002"), line("exclude", 0, 9, "r001", note="Smith")]
    edit(opened, lines)
    assert len(times_of(opened, "r002")) == len(old) - 1

    write_recordings(files, 1)
    bsdtw("run", files, "-o", store)
    monkeypatch.setattr("bsdtw_dask.version.ALGORITHM_VERSION", 99)
    assert "3 channels" in bsdtw("upgrade", store).output
    bsdtw("run", files, "-o", store, "--overwrite")
    (files / "r002.npz").rename(files / "renamed.npz")
    bsdtw("run", files, "-o", store, "--refresh")
    np.testing.assert_array_equal(times_of(store, "renamed"), np.delete(old, 7))

    np.savez(files / "r001.npz", fs=50, PLETH=bsdtw_dask.simulate(70, 50).samples)
    assert "changed since it was edited" in bsdtw("run", files, "-o", store, "--refresh").output
    assert "Smith" in text_in(store)
    with caplog.at_level(logging.WARNING):
        bsdtw_dask.remove(store, recording="r001")
    assert edit(store).recording.tolist() == ["renamed"]
    assert "Smith" not in text_in(store)


def test_pulses_lose_their_timing_where_the_ecg_is_edited(tmp_path):
    samples, _, truth = bsdtw_dask.simulate(60, 250)
    channels = {"PLETH": samples, "II": ecg(truth["onset"] - 0.2, 60, 250)}
    store = results_of(tmp_path, {"a": channels}, fs=250, ecg=True)
    edit(store, line("exclude", 20, 30, channel="II"))
    pulses = query(store, "from beats where channel = 'PLETH' and time between 5 and 55")
    assert (pulses.quality >= 0.5).all()
    assert (pulses.arrival_time.isna() == pulses.time.between(19.85, 32)).all()

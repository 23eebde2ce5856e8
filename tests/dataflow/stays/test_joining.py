"""`--layout` and `--join`."""

import itertools
import shutil

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.readers.layout import Layout, suggested_layout
from tests.dataflow.stays.archive import (
    FS,
    assert_beats_of,
    assert_same_tables,
    clock,
    pulse,
    rows,
    run,
    save,
)
from tests.helpers import contents, ecg, rewrite

JOIN = "--layout", "{subject}/*", "--join"


@pytest.mark.parametrize(
    ("pattern", "path", "fields"),
    [
        ("{date}/{subject}/*", "0314/p017/a.csv", {"date": "0314", "subject": "p017"}),
        ("{date}/{subject}/*", "0314/p017/icu/a.csv", {"date": "0314", "subject": "p017"}),
        ("{date}/{subject}/*", "p017/a.csv", None),
        ("{date}/{Bed}", "0314/bed3.csv.gz", {"date": "0314", "bed": "bed3"}),
        ("**/sub-{subject}_*.edf", "a/b/SUB-7_night_2.EDF", {"subject": "7"}),
        ("{subject}/{subject}_{stay}", "p1/p1_s2.hea", {"subject": "p1", "stay": "s2"}),
        ("{subject}/{subject}_{stay}", "p1/p2_s2.hea", None),
        ("(a)+/{subject}", "(a)+/p.1.npz", {"subject": "p.1"}),
    ],
)
def test_what_a_layout_makes_of_a_path(pattern, path, fields):
    assert Layout(pattern).fields_of(path) == fields


@pytest.mark.parametrize("pattern", ["*/*", "{subject/*", "{a}{b}", "{a b}", "/x/{a}", "{a}_" * 99])
def test_a_layout_that_cannot_be_meant(pattern):
    with pytest.raises(InputError, match="write it like"):
        Layout(pattern)


@pytest.mark.parametrize(
    ("paths", "pattern"),
    [
        ("2024-03-14/p017/a.csv 2024-03-15/p017/a.csv", "{date}/{subject}/*"),
        ("ada/20240314/1.csv ada/20240315/1.csv", "{subject}/{date}/*"),
        ("2024-03-14/bed3.csv 2024-03-15/bed3.csv", "{date}/{bed}"),
        ("p1/a.edf p1/b.edf p2/a.edf", "{subject}/*"),
        ("2024-03-14/bed3/0800.hea 2024-03-14/bed3/0900.hea", "{date}/{bed}/*"),
        ("p1_2024-03-14.edf p1_2024-03-15.edf p2_2024-03-14.edf", "{subject}_{date}"),
        ("a/20240314-p1.edf a/20240315-p1.edf", "*/{date}-{subject}"),
        ("p1_2024-03-14.edf p2_2024-03-14.edf", ""),
        ("p1.edf p2.edf", ""),
        ("train/a.csv test/b.csv", ""),
        ("2024-03-14/ada.csv 2024-03-14/bo.csv", ""),
    ],
)
def test_which_paths_get_a_suggestion(paths, pattern):
    assert suggested_layout(paths.split()) == pattern


def test_folders_by_date_are_one_subject_once_the_layout_says_so(bsdtw, archive, store, epochs):
    for day in (14, 15):
        save(archive / f"2024-03-{day}/p017/a.npz", pulse(30, day), 86400 * day)
    for inputs in ([archive], archive.glob("*/*/*")):
        refusal = bsdtw("run", *inputs, "-o", store, status=2).stderr
        assert ("--layout '{date}/{subject}/*'" in refusal, store.exists()) == (True, False)
    bsdtw("run", archive, "-o", store, "--layout", "")
    assert run(bsdtw, archive.parent, "--overwrite")["recordings"] == [
        "2024-03-14/p017/a",
        "2024-03-15/p017/a",
    ]
    epochs.clear()
    outcome = run(bsdtw, archive.parent, "--layout", "{date}/{subject}/*")
    assert (len(outcome["reassigned"]), epochs) == (2, [])

    save(archive / "2024-03-16/p017/a.npz", pulse(30, 16))
    save(archive / "stray.npz", pulse(30, 1))
    outcome = run(bsdtw, archive.parent, status=1)
    assert (outcome["added"], outcome["failed"]) == (["2024-03-16/p017/a.npz"], ["stray.npz"])
    assert "does not fit the layout" in outcome["reasons"]["stray.npz"]
    assert rows(store, "select recording, subject, date from recordings where status = 'ok'") == [
        [f"2024-03-{day}/p017/a", "p017", f"2024-03-{day}"] for day in (14, 15, 16)
    ]
    assert "arrangement" not in bsdtw_dask.open_results(store).attrs


def test_another_input_never_gives_known_files_other_subjects(bsdtw, archive, store):
    for seed, path in enumerate(("mon/p1", "tue/p2")):
        save(archive / f"{path}/a.npz", pulse(30, seed))
    bsdtw("run", archive / "mon", "-o", store, "--layout", "{subject}/*")
    bsdtw("run", archive / "tue", "-o", store)
    assert "below this input it is 'mon/p1/a.npz'" in run(bsdtw, archive.parent, status=2)["error"]
    bsdtw("run", archive / "tue/p2", "-o", store, "--layout", "{file}")
    assert rows(store, "select recording, subject from recordings") == [
        ["p1/a", "p1"],
        ["p2/a", "p2/a"],
    ]


def test_a_file_that_is_moved_to_another_subjects_folder_is_theirs(bsdtw, archive, store):
    save(archive / "p1/a.npz", pulse(30))
    run(bsdtw, archive.parent, "--layout", "{subject}/*")
    bsdtw_dask.edit(store, {"recording": "p1/a", "action": "exclude", "start": 3, "stop": 9})
    (archive / "p1").rename(archive / "p2")
    run(bsdtw, archive.parent)
    assert rows(store, "select recording, subject, edits from recordings") == [["p2/a", "p2", 1]]


@pytest.mark.parametrize("seed", range(8))
def test_joined_beats_are_those_of_one_file_however_it_is_cut_and_arrives(
    bsdtw, archive, store, seed
):
    """Files may overlap, leave gaps, and grow. Segments are short, so that some are kept."""
    random, whole = np.random.default_rng(seed), pulse(3000, seed)
    borders = [0, *np.sort(random.integers(1, len(whole), random.integers(1, 7))), len(whole)]
    steps, kept = [], np.zeros(len(whole), bool)
    for number, (first, stop) in enumerate(itertools.pairwise(borders)):
        first = min(max(first + random.choice([0, 0, -1, -700, 1, 300]), 0), stop - 1) * (first > 0)
        kept[first:stop] = True
        steps += [(number, first, stop)] * random.integers(1, 3)
    steps = [steps[k] for k in random.permutation(len(steps))] if seed % 2 else steps
    for place, (number, first, stop) in enumerate(steps):
        will_grow = (number, first, stop) in steps[place + 1 :]
        stop = random.integers(first + 1, stop + 1) if will_grow else stop
        save(archive / f"p/{number}.npz", whole[first:stop], first / FS)
        if place == len(steps) - 1 or random.random() < 0.6:
            run(bsdtw, archive.parent, *JOIN, "--chunk-minutes", 10, "--no-zarr-view")

    whole = np.where(kept, whole, np.nan)
    assert_beats_of(store, "p", whole)
    cohort = bsdtw_dask.open_cohort(store)
    np.testing.assert_array_equal(cohort.signal("p", "PLETH"), whole)
    assert cohort.channels()[0]["missing"] == (~kept).sum()
    single = save(archive.parent / "one/p.npz", whole)
    bsdtw("run", single, "-o", other := archive.parent / "one.zarr")
    assert_same_tables(store, other, ["recordings", "windows"])


@pytest.mark.parametrize("fs", [125, 256])
def test_text_files_whose_stamps_are_rounded(bsdtw, archive, store, fs):
    whole = pulse(90, 1, fs)
    stamps = np.datetime64("2024-03-14T23:59:10") + np.round(
        np.arange(len(whole)) * 1e3 / fs
    ).astype("m8[ms]")
    lines = [f"{stamp},{value:g}\n" for stamp, value in zip(stamps, whole, strict=True)]
    (archive / "p").mkdir(parents=True)
    for first, stop in ((0, 3001), (3001, 7003), (7003, None)):
        (archive / f"p/{first}.csv").write_text("time,PLETH\n" + "".join(lines[first:stop]))
    run(bsdtw, archive.parent, *JOIN)
    assert_beats_of(store, "p", whole, fs)


def test_an_overlap_counts_once_and_a_difference_is_a_warning(bsdtw, archive, store):
    whole = pulse(90)
    holed = np.where((np.arange(1500) // 100) == 12, np.nan, whole[:1500])
    save(archive / "p/a.npz", holed)
    save(archive / "p/b.npz", whole[1000:], 40)
    run(bsdtw, archive.parent, *JOIN)
    assert rows(store, "select duration, missing, warnings is null from recordings") == [
        [90, 0, True]
    ]
    save(archive / "p/c.npz", whole[2000:] + 1, 80)
    assert "for 10 s their samples differ" in bsdtw("run", archive, "-o", store).stderr
    assert "samples differ" in rows(store, "select warnings from recordings")[0][0]
    assert_beats_of(store, "p", whole)


def test_stays_undated_files_and_long_absences_are_not_joined(bsdtw, archive, store):
    for seed, (path, start) in enumerate(
        {"1/a": 0, "1/b": 30, "1/c": None, "1/d": 40 * 86400, "2/a": 60}.items()
    ):
        save(archive / f"p/{path}.npz", pulse(30, seed), start)
    said = bsdtw("run", archive, "-o", store, "--layout", "{subject}/{stay}/*", "--join").stderr
    assert "p/1/c: its file has no start time, so it is not joined" in said
    assert "p/1/#2: it is not joined to what came before, since over 31 days" in said
    assert rows(store, "select recording, subject, stay, duration from recordings") == [
        ["p/1", "p", 1, 60],
        ["p/1/#2", "p", 1, 30],
        ["p/1/c", "p", 1, 30],
        ["p/2", "p", 2, 30],
    ]


@pytest.mark.parametrize(("fs", "units"), [(50, "mmHg"), (FS, "kPa")])
def test_rates_and_units_are_never_mixed(bsdtw, archive, store, fs, units):
    (archive / "p").mkdir(parents=True)
    for start, rate, unit in ((0, FS, "mmHg"), (25, fs, units), (55, fs, units)):
        samples = pulse(30, 0, rate) / 9 + start / 25
        lines = (f"{clock(start + k / rate)},{v}\n" for k, v in enumerate(samples))
        (archive / f"p/{start}.csv").write_text(f"time,ABP [{unit}]\n" + "".join(lines))
    run(bsdtw, archive.parent, *JOIN)
    channels = bsdtw_dask.open_cohort(store).channels()
    assert [(one["fs"], one["units"], one["samples"] / one["fs"]) for one in channels] == [
        (FS, "mmHg", 30),
        (fs, units, 55),
    ]
    assert channels[1]["start"] == clock(30)
    assert "ABP goes from" in rows(store, "select warnings from recordings")[1][0]


def test_channels_come_and_go_and_files_lend_them_no_name(bsdtw, archive, store):
    (archive / "p").mkdir(parents=True)
    for start in (0, 30):
        stamped = np.column_stack(
            [1.7e9 + start + np.arange(750) / FS, pulse(60)[start * FS :][:750]]
        )
        np.savetxt(archive / f"p/ppg_{start}.csv", stamped, "%.2f", ",")
    np.savez(archive / "p/line.npz", fs=50, ABP=pulse(20, 0, 50) / 9, start_time=1.7e9 + 10)
    run(bsdtw, archive.parent, *JOIN)
    found = rows(store, "select channel, duration, round(missing, 2) from recordings order by 1")
    assert found == [["ABP", 60, 0.67], ["PPG", 60, 0]]


def test_edits_keep_their_place_on_the_clock(bsdtw, archive, store):
    whole = pulse(120)
    save(archive / "p/c.npz", whole[2000:], 80)
    save(archive / "p/b.npz", whole[1000:2000], 40)
    run(bsdtw, archive.parent, *JOIN[:2])
    ((time, gone),) = rows(
        store, "select time, clock from beats where recording = 'p/c' limit 1 offset 9"
    )
    exclusion = {"recording": "p/b", "action": "exclude", "start": 10, "stop": 20}
    bsdtw_dask.edit(store, [exclusion, {"recording": "p/c", "action": "delete", "start": time}])
    run(bsdtw, archive.parent, "--join")
    save(archive / "p/a.npz", whole[:1000])
    run(bsdtw, archive.parent)

    assert rows(store, "select recording, start from edits") == [["p", 50], ["p", time + 80]]
    assert rows(store, "select edits, warnings is null from recordings") == [[2, True]]
    times = bsdtw_dask.detect(whole, FS).time.values
    excluded = rows(store, "select time from beats where artefact = 'excluded'")
    assert np.ravel(excluded).tolist() == times[(times >= 50) & (times < 60)].tolist()
    clocks = bsdtw_dask.query(store, "select clock from beats").clock
    assert (len(clocks), (clocks == gone).any()) == (len(times) - 1, False)

    run(bsdtw, archive.parent, "--no-join")
    assert rows(store, "select recording, start from edits") == [
        ["p/b", 10],
        ["p/c", pytest.approx(time)],
    ]


def test_a_subject_table_labels_stays_and_may_say_whose_each_file_is(bsdtw, archive, store):
    for number in range(2):
        save(archive / f"case{number}.npz", pulse(60)[number * 750 :][:750], 30 * number)
    (table := archive.parent / "t.csv").write_text("file,subject,age\ncase0,ada,61\ncase1,ada,61\n")
    assert "no row" not in bsdtw("run", archive, "-o", store, "--join", "--metadata", table).stderr
    assert rows(store, "select recording, age, duration from recordings") == [["ada", 61, 60]]
    table.write_text("file,subject,age\ncase0,ada,62\ncase1,bo,30\n")
    run(bsdtw, archive.parent, "--metadata", table)
    assert rows(store, "select subject, age, duration from recordings") == [
        ["ada", 62, 30],
        ["bo", 30, 30],
    ]


def test_a_joined_stay_is_a_recording_like_any_other(bsdtw, archive, store, tmp_path):
    whole = pulse(120, 0, 125)
    lead = ecg(bsdtw_dask.detect(whole, 125).time.values - 0.3, 120, 125)
    for first in (0, 7500):
        save(
            archive / f"p/{first}.npz",
            whole[first:][:7500],
            first / 125,
            125,
            II=lead[first:][:7500],
        )
    single = save(tmp_path / "one/p.npz", whole, 0, 125, II=lead)
    bsdtw("run", single, "-o", other := tmp_path / "one.zarr", "--ecg")
    run(bsdtw, tmp_path, *JOIN)
    bsdtw("tag", store, "before")
    rewrite(next(store.glob("cohort/signals/*/c/0")), 30)
    assert "the signal PLETH of p" in bsdtw("check", store, status=1).stderr
    bsdtw("upgrade", store, "--ecg")
    bsdtw("check", store)

    bsdtw("merge", store, "-o", merged := tmp_path / "merged.zarr")
    shutil.rmtree(store)
    for one in (merged, other):
        bsdtw("features", one, "--family", "duration")
    assert_same_tables(merged, other, ["recordings", "beats", "features"])
    bsdtw("report", merged, "-o", tmp_path / "report.html")
    bsdtw("export", merged, "-o", tmp_path / "out", "--format", "wfdb")
    before = contents(merged)
    bsdtw("run", archive, "-o", merged, "--ecg")
    assert contents(merged).keys() >= {name for name in before if name.startswith("tables")}
    assert_same_tables(merged, other)


def test_a_file_of_another_rate_within_a_stay_is_left_out_with_a_warning(bsdtw, archive, store):
    save(archive / "p/a.npz", pulse(90))
    save(archive / "p/b.npz", pulse(30, 1, 50), 20, fs=50)
    run(bsdtw, archive.parent, *JOIN)
    ((duration, warning),) = rows(store, "select duration, warnings from recordings")
    assert duration == 90
    assert "a file within it is left out, since PLETH goes from 25 to 50 Hz" in warning
    assert_beats_of(store, "p", pulse(90))

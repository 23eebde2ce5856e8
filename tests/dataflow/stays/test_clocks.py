"""Zones, summer time and clocks that are set: whose each second is, and what `clock` says."""

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from tests.dataflow.stays.archive import (
    FS,
    MORNING,
    assert_beats_of,
    edits,
    exclude,
    owners,
    pulse,
    rows,
    run,
    save,
    stamped,
    stamps,
)

HEADER, BERLIN = "bed,subject,start,stop", ("--timezone", "Europe/Berlin")
TWO = np.append(pulse(90, 1), pulse(30, 2))


def in_berlin(start, seconds):
    return stamps(f"{start}Z", seconds).tz_convert("Europe/Berlin").tz_localize(None)


def assert_clock_is(store, times, recording="p1"):
    """Each beat's clock is the stamp of the sample before it, to within that sample."""
    beats = bsdtw_dask.select_beats(store, recording=recording)
    late = (
        beats.clock.values - times.values[(beats.time.values * FS).astype(int)]
    ) / np.timedelta64(1, "s")
    assert len(late) > 20
    np.testing.assert_allclose(late, 0.5 / FS, atol=0.51 / FS)


@pytest.mark.parametrize("zone", [(), BERLIN])
def test_when_summer_time_begins_a_file_is_cut_by_its_own_stamps(by_bed, archive, store, zone):
    stamped(archive / "bed1/a.csv", TWO, times := in_berlin("2024-03-31 00:59", 120))
    change = "2024-03-31 03:00:30"
    by_bed(HEADER, f"bed1,p1,2024-03-30 12:00,{change}", f"bed1,p2,{change},", more=zone)
    assert owners(store) == {"p1": {1: 90}, "p2": {2: 30}}
    assert_beats_of(store, "p1", pulse(90, 1))
    assert_clock_is(store, times)
    assert_clock_is(store, times[90 * FS :], "p2")


def test_when_summer_time_ends_only_the_zone_explains_it(by_bed, archive, store):
    stamped(archive / "bed1/a.csv", pulse(120, 1), times := in_berlin("2024-10-27 00:59", 120))
    table = HEADER, "bed1,p1,2024-10-26 12:00,"
    assert "give --timezone" in by_bed(*table, status=1)["reasons"]["bed1/a.csv"]
    assert (
        "another patient's"
        in by_bed(*table, more=["--timezone", "america/new york"], status=1)["reasons"][
            "bed1/a.csv"
        ]
    )
    assert rows(store, "select subject, status from recordings") == [["", "failed"]]
    assert by_bed(*table, more=BERLIN)["reassigned"] == ["bed1/a.csv"]
    assert_beats_of(store, "p1", pulse(120, 1))
    assert_clock_is(store, times)
    assert rows(store, "select start from recordings") == [["2024-10-27T02:59:00+02:00"]]


def test_a_stay_is_joined_across_the_change_by_true_time(by_folder, archive, store):
    whole, times = pulse(120, 1), in_berlin("2024-03-31 00:59", 120)
    for first in (0, 60 * FS):
        stamped(archive / f"p1/{first}.csv", whole[first:][: 60 * FS], times[first:][: 60 * FS])
    by_folder("--join", *BERLIN)
    assert_beats_of(store, "p1", whole)
    assert_clock_is(store, times)
    starts = bsdtw_dask.windows(store, minutes=1).clock.values
    assert pd.to_datetime(starts).strftime("%H:%M").tolist() == ["01:59", "03:00"]
    later = bsdtw_dask.select_beats(
        store, start="2024-03-31 03:00:10", stop="2024-03-31 01:00:20+00:00"
    )
    assert 70 <= later.time.min() < later.time.max() < 80
    exclude(store, "p1", "2024-03-31 01:59:50", "2024-03-31 03:00:10")
    assert edits(store) == [["p1", 50, 70]]


@pytest.mark.parametrize(("start", "gap"), [("2024-03-31 00:58", 120), ("2024-10-27 00:40", 1800)])
def test_a_change_that_falls_into_a_gap(by_folder, archive, store, start, gap):
    times = in_berlin(start, 120 + gap)
    kept = np.r_[: 60 * FS, (60 + gap) * FS : len(times)]
    stamped(archive / "p1/a.csv", pulse(120, 1), times[kept])
    by_folder(*BERLIN)
    assert rows(store, "select duration from recordings") == [[120 + gap]]
    assert_clock_is(store, times, "p1/a")


def test_a_time_that_comes_twice_is_never_guessed(by_bed, archive, store):
    times = in_berlin("2024-10-27 00:20", 60)
    stamped(archive / "bed1/a.csv", pulse(60, 1), times)
    change = "2024-10-27 02:40"
    table = HEADER, f"bed1,p1,2024-10-26 12:00,{change}", f"bed1,p2,{change},2024-10-28 00:00"
    assert "clocks changed" in by_bed(*table, more=BERLIN, status=1)["reasons"]["bed1/a.csv"]
    by_bed(HEADER, "bed1,p1,2024-10-26 12:00,")
    ((name, warning),) = rows(store, "select recording, warnings from recordings")
    assert "an hour that the clocks repeat" in warning
    assert_clock_is(store, times, name)


def test_an_edit_at_a_time_that_comes_twice_is_refused(by_folder, archive, store):
    stamped(
        archive / "p1/a.csv",
        np.resize(pulse(70, 1), 3700 * FS),
        in_berlin("2024-10-27 00:00", 3700),
    )
    by_folder(*BERLIN)
    with pytest.raises(InputError, match="twice; give 30 or 3630"):
        exclude(store, "p1/a", "2024-10-27 02:00:30", "2024-10-27 02:30")


def test_unix_times_need_the_zone_of_the_admissions(by_bed, archive, store):
    save(archive / "bed1/a.npz", pulse(60, 1))
    table = HEADER, "bed1,p1,2024-03-14 02:00,2024-03-14 06:00", "bed1,p2,2024-03-14 07:00,"
    assert "--timezone" in by_bed(*table, status=1)["reasons"]["bed1/a.npz"]
    assert owners(store) == {}
    (archive / "bed1/a.npz").rename(archive / "a.txt")
    save(archive / "bed2/a.npz", pulse(30, 5))
    (archive / "a.txt").unlink()
    by_bed(*table, more=["--timezone", "America/New_York"])
    assert owners(store) == {"p1": {1: 60}}, "its samples were kept"
    assert_clock_is(store, stamps("2024-03-14 04:00", 60))
    assert "no time zone 'Berlin'" in by_bed(more=["--timezone", "Berlin"], status=2)["error"]


@pytest.mark.parametrize("seconds", [2, 20])
def test_a_clock_that_is_set_back_needs_a_key_or_the_users_word(
    bsdtw, by_folder, archive, store, tmp_path, seconds
):
    whole, times = pulse(120, 1), stamps("2024-03-14 10:00", 120)
    times = times.where(np.arange(len(times)) < 40 * FS, times - pd.Timedelta(seconds, "s"))
    stamped(archive / "p1/a.csv", whole[: 80 * FS], times[: 80 * FS])
    stamped(archive / "p1/b.csv", whole[80 * FS :], times[80 * FS :])
    stamped(archive / "p2/a.csv", pulse(120, 2), times, mrn="p2")
    bsdtw("run", archive / "p1/a.csv", "-o", tmp_path / "alone.zarr", status=int(seconds > 5))
    assert "clock_was_set = true" in by_folder("--join", status=1)["reasons"]["p1/a.csv"]
    assert owners(store) == {"p1": {1: 40}, "p2": {2: 120}}
    (config := tmp_path / "c.toml").write_text("[[files]]\nmatch = 'p1/*'\nclock_was_set = true")
    by_folder("--config", config)
    assert_beats_of(store, "p1", whole)
    for recording in ("p1", "p2"):
        assert_clock_is(store, times, recording)


def test_a_file_that_is_nobodys_keeps_a_steady_clock_through_a_small_correction(
    bsdtw, archive, store
):
    steady = stamps("2024-03-14 10:00", 120)
    times = steady.where(np.arange(len(steady)) < 40 * FS, steady - pd.Timedelta(2, "s"))
    stamped(archive / "a.csv", pulse(120, 1), times)
    bsdtw("run", archive, "-o", store)
    assert_clock_is(store, steady, "a")


def test_the_order_of_day_and_month_is_given_once(by_bed, archive, store):
    spelt = "%m-%d-%Y %H:%M:%S.%f"
    stamped(archive / "bed1/a.csv", pulse(60, 1), stamps("2024-03-04 10:00", 60).strftime(spelt))
    table = HEADER, "bed1,p1,2024-03-01 00:00,2024-03-10 00:00", "bed1,p2,2024-04-01 00:00,"
    assert "--date-order" in by_bed(*table, status=1)["reasons"]["bed1/a.csv"]
    assert owners(store) == {}
    by_bed(*table, more=["--date-order", "mdy"])
    stamped(archive / "bed1/b.csv", pulse(30, 2), stamps("2024-04-03 10:00", 30).strftime(spelt))
    by_bed(HEADER, "bed1,p1,03/01/2024 00:00,03/10/2024 00:00", "bed1,p2,04/01/2024 00:00,")
    assert owners(store) == {"p1": {1: 60}, "p2": {2: 30}}


def test_a_deidentified_export_shows_no_summer_time(bsdtw, archive, store, tmp_path):
    save(
        archive / "a.npz",
        pulse(120),
        pd.Timestamp("2024-03-31 00:59Z").timestamp() - MORNING.timestamp(),
    )
    run(bsdtw, tmp_path, *BERLIN)
    bsdtw("export", store, "-o", file := tmp_path / "b.parquet", "--deidentify", tmp_path / "key")
    spans = [
        np.ptp(one.clock) for one in (bsdtw_dask.query(store, "from beats"), pd.read_parquet(file))
    ]
    assert [round(span.total_seconds() / 60) for span in spans] == [62, 2]


def test_a_users_times_with_a_zone_are_put_on_the_stores_clock(bsdtw, archive, store, tmp_path):
    save(archive / "p1.npz", pulse(30, 1), 0)
    bsdtw("run", archive, "-o", store, *BERLIN)
    moment = pd.Timestamp(MORNING.timestamp() + 10, unit="s", tz="America/New_York")
    (file := tmp_path / "events.csv").write_text(f"happened\n{moment.isoformat()}\n")
    sql = "select max(time) from beats, events where clock < happened"
    for events in (file, pd.DataFrame({"happened": [moment]})):
        assert 8 < bsdtw_dask.query(store, sql, tables={"events": events}).iloc[0, 0] < 10

    other = save(tmp_path / "other/p2.npz", pulse(30, 2), 0)
    bsdtw("run", other, "-o", tmp_path / "other.zarr", "--timezone", "Asia/Tokyo")
    bsdtw("merge", tmp_path / "other.zarr", "-o", store)
    with pytest.raises(InputError, match="column happened has times with a zone"):
        bsdtw_dask.query(store, sql, tables={"events": file})

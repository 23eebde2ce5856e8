"""`--admissions`: whose each second in a bed is."""

import shutil

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.study.admissions import read_admissions
from bsdtw_dask.storage.catalogue.rules import Admission
from tests.dataflow.stays.archive import (
    FS,
    admissions,
    assert_beats_of,
    assert_same_tables,
    clock,
    pulse,
    rows,
    run,
    save,
    seeds_in,
)
from tests.helpers import text_in

BED = np.concatenate([pulse(50, 1), pulse(20, 9), pulse(50, 2)])
TRUE = ("Bed 03", "agnes", -999, 50), ("bed3", "bobby", 70, None)


@pytest.fixture
def night(bsdtw, archive, tmp_path):
    """Runs with some admissions. The bed has two files, of which each patient has a part."""
    save(archive / "bed3/a.npz", BED[: 90 * FS])
    save(archive / "bed3/b.npz", BED[90 * FS :], 90)

    def call(*table, join="--join", more=(), status=0):
        given = ("--admissions", admissions(archive / "beds.csv", *table)) if table else ()
        return run(bsdtw, tmp_path, "--layout", "{bed}/*", join, *given, *more, status=status)

    return call


def test_a_bed_is_cut_by_the_table_and_the_rest_is_reported(night, store, archive):
    gap = {"bed": "bed3", "start": clock(50), "stop": clock(70), "subjects": []}
    assert night(*TRUE)["unassigned"] == [gap]
    assert rows(store, "select recording, subject, bed, start from recordings") == [
        ["agnes", "agnes", "bed3", clock(0)],
        ["bobby", "bobby", "bed3", clock(70)],
    ]
    assert_beats_of(store, "agnes", pulse(50, 1))
    assert_beats_of(store, "bobby", pulse(50, 2))
    save(archive / "bed3/c.npz", pulse(30, 2), 120)
    assert (night(*TRUE)["recordings"], night()["unchanged"]) == (["bobby"], 3)


def test_without_join_each_file_is_cut_by_itself(night, store):
    night(*TRUE, join="--no-join")
    assert rows(store, "select recording, subject, duration from recordings") == [
        ["agnes/bed3/a", "agnes", 50],
        ["bobby/bed3/a", "bobby", 20],
        ["bobby/bed3/b", "bobby", 30],
    ]


def test_a_bed_that_is_nobodys_gives_a_store_without_beats(bsdtw, night, store):
    assert len(night(("bed4", "agnes", 0, None))["unassigned"]) == 1
    assert rows(store, "select count(*) from recordings") == [[0]]
    bsdtw("info", store)
    assert night(*TRUE)["recordings"] == ["agnes", "bobby"]
    night(("bed4", "agnes", 0, None), more=["--overwrite", "--refresh"], status=2)
    assert rows(store, "select count(*) from recordings") == [[2]]


def test_time_that_is_two_peoples_is_nobodys(night, store):
    outcome = night(("bed3", "agnes", 0, None), TRUE[1])
    assert [(one["start"], one["stop"], one["subjects"]) for one in outcome["unassigned"]] == [
        (clock(70), clock(120), ["agnes", "bobby"])
    ]
    assert rows(store, "select subject, duration from recordings") == [["agnes", 70]]


def test_a_corrected_table_moves_beats_and_edits_without_the_files(bsdtw, night, store, archive):
    night(("bed3", "agnes", 0, 100), ("bed3", "cyril", 100, None))
    lines = [("agnes", 40, 80), ("agnes", 55, 60), ("cyril", 5, 9)]
    bsdtw_dask.edit(
        store, [{"recording": r, "action": "exclude", "start": a, "stop": z} for r, a, z in lines]
    )
    shutil.move(archive / "bed3/a.npz", archive.parent)

    outcome = night(*TRUE)
    assert (len(outcome["reassigned"]), outcome["removed"]) == (2, ["cyril"])
    assert rows(store, "select recording, start, stop from edits") == [
        ["agnes", 40, 50],
        ["bobby", 0, 10],
        ["bobby", 35, 39],
    ]
    assert rows(store, "select count(warnings) from recordings") == [[0]]
    bsdtw_dask.edit(store, undo=[1, 3])
    assert_beats_of(store, "bobby", pulse(50, 2))
    assert "cyril" not in text_in(store)


def test_a_patient_who_changes_beds_has_one_stay_and_their_own_row(night, store, archive):
    save(archive / "bed4/a.npz", pulse(30, 3), 50)
    (table := archive.parent / "t.csv").write_text("recording,subject,age\n,agnes,61\na,agnes,61\n")
    night(*TRUE, ("bed4", "agnes", 50, None), more=["--metadata", table])
    assert_beats_of(store, "agnes", np.append(pulse(50, 1), pulse(30, 3)))
    assert rows(store, "select subject, coalesce(age, 0), bed is null from recordings") == [
        ["agnes", 61, True],
        ["bobby", 0, False],
    ]


def test_times_that_cannot_be_compared_go_to_nobody(bsdtw, night, store, archive):
    save(archive / "bed3/undated.npz", pulse(30, 5), None)
    lines = (f"2024-03-14T09:03:{k / FS:06.3f},{v}\n" for k, v in enumerate(pulse(30, 6)))
    (archive / "bed3/local.csv").write_text("time,PLETH\n" + "".join(lines))
    (table := archive.parent / "beds.csv").write_text(
        "bed,subject,start,stop\nbed3,agnes,2024-03-14 09:00+01:00,\n"
    )
    reasons = night(more=["--admissions", table], status=1)["reasons"]
    assert "no start time" in reasons["bed3/undated.npz"]
    assert "its times have no zone" in reasons["bed3/local.csv"]
    assert_beats_of(store, "agnes", BED)
    table.write_text("bed,subject,start,stop\nbed3,agnes,2024-03-14 08:00,\n")
    assert (
        "the admissions have no zone"
        in night(more=["--admissions", table], status=1)["reasons"]["bed3/a.npz"]
    )
    assert (
        "must say the bed"
        in run(bsdtw, archive.parent, "--layout", "{subject}/*", status=2)["error"]
    )


def test_removing_one_patient_blanks_the_file_that_they_share(bsdtw, night, store, archive):
    night(*TRUE)
    bsdtw("tag", store, "paper")
    bsdtw("remove", store, "--subject", "agnes")
    assert (seeds_in(store), "agnes" in text_in(store)) == ({2, 9}, False)
    for at in (None, "paper"):
        np.testing.assert_array_equal(
            bsdtw_dask.open_cohort(store, at=at).signal("bobby", "PLETH"), pulse(50, 2)
        )
    bsdtw("check", store)
    assert night(*TRUE)["recordings"] == ["agnes"]
    bsdtw(
        "run",
        archive,
        "-o",
        once := archive.parent / "once.zarr",
        "--layout",
        "{bed}/*",
        "--join",
        "--admissions",
        archive / "beds.csv",
    )
    assert_same_tables(store, once)


@pytest.mark.parametrize(
    "text",
    [
        "Bed;Patient ID;Start;End;Name\n3;017;14.03.2024 08:00;;Ada\n",
        "bed,subject,start,stop\n3.0,017,03/14/2024 8:00 AM,NaT\n",
        "bed,subject,start,stop\n3,017,2024-03-14 08:00,9999-12-31 23:59:59\n",
        "bed;subject;start;stop\n3;017;45365,33333;\n",
        "Admissions\n\nBED\tMRN\tintime\touttime\n03\t017\t2024-03-14T08:00:00\n",
    ],
)
def test_a_table_however_it_was_saved(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-16")
    assert read_admissions(Location.of(tmp_path / "t.csv")) == [
        Admission("3", "017", "", "2024-03-14T08:00:00", "")
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("3,a,03/04/2024 08:00,", "the day or the month first"),
        ("3,a,03 04 2024 08:00,", "the day or the month first"),
        ("3,a,2024-03-14,2024-03-15", "no time of day"),
        ("3,a,45365,45366", "no time of day"),
        ("3,a,08:00,", "not a date and a time"),
        ("3,a,2024-03-14 08:00 CET,", "not a date and a time"),
        ("3,a,2024-03-14 08:00,2024-03-14 07:00", "stops before it starts"),
        ("3,a,2024-03-14 08:00Z,2024-03-14 09:00", "some have none"),
        ("3,,2024-03-14 08:00,", "lacks its bed, subject or start"),
        ("", "no rows"),
    ],
)
def test_a_table_that_leaves_any_doubt_is_refused(tmp_path, row, cause):
    (tmp_path / "t.csv").write_text(f"bed,subject,start,stop\n{row}\n")
    with pytest.raises(InputError, match=f"t.csv: .*{cause}"):
        read_admissions(Location.of(tmp_path / "t.csv"))

"""In doubt it is nobody's: the samples are kept, the file is listed, and one option settles it."""

import numpy as np
import pytest

from bsdtw_dask.readers.study.ids import is_rounded
from tests.dataflow.stays.archive import (
    clock,
    owners,
    pulse,
    rows,
    run,
    save,
    seeds_in,
    stamped,
    stamps,
)

WARDS = "{ward}/{bed}/*"


@pytest.fixture
def wards(archive):
    save(archive / "icu/bed1/a.npz", pulse(30, 1))
    save(archive / "ccu/bed1/a.npz", pulse(30, 2), 30)


@pytest.mark.parametrize("bed", ["ICU,Bed 01", ",icu bed1"])
def test_a_bed_is_its_ward_too(by_bed, wards, store, bed):
    by_bed("Unit,bed,subject,start,stop", f"{bed},p1,{clock(0)},", layout=WARDS)
    assert owners(store) == {"p1": {1: 30}}


def test_a_ward_on_one_side_alone(by_bed, wards, archive, store):
    outcome = by_bed(("bed1", "p1", 0, None), layout=WARDS, status=1)
    assert outcome["failed"] == ["ccu/bed1/a.npz", "icu/bed1/a.npz"]
    assert "with a column ward" in outcome["reasons"]["ccu/bed1/a.npz"]
    table = "ward,bed,subject,start,stop", f"icu,bed1,p1,{clock(0)},", f"ccu,bed1,p2,{clock(0)},"
    assert (
        "with {ward}" in by_bed(*table, layout="*/{bed}/*", status=1)["reasons"]["ccu/bed1/a.npz"]
    )
    assert (owners(store), seeds_in(store)) == ({}, {1, 2})
    by_bed(layout=WARDS)
    assert owners(store) == {"p1": {1: 30}, "p2": {2: 30}}


def test_a_second_ward_puts_the_first_in_doubt(by_bed, archive, store):
    save(archive / "icu/bed1/a.npz", pulse(30, 1))
    by_bed(("bed1", "p1", 0, 99), layout=WARDS)
    save(archive / "ccu/bed1/a.npz", pulse(30, 2), 30)
    assert len(by_bed(layout=WARDS, status=1)["failed"]) == 2


@pytest.mark.parametrize("text", ["1.23457E+11", "1,23457e+11", "1E+15", "123457000000"])
def test_ids_that_are_rounded(text):
    assert is_rounded(text)


@pytest.mark.parametrize("text", ["123456789012", "100000000000", "1234570000", "1E5", "E+11"])
def test_ids_that_are_not(text):
    assert not is_rounded(text)


def test_a_rounded_id_in_the_admissions(by_bed, archive, store):
    save(archive / "bed1/a.npz", np.concatenate([pulse(30, seed) for seed in (1, 2, 3)]))
    table = (
        ("bed1", "1.23457E+11", 0, 30),
        ("bed1", "1.23457E+11", 30, 60),
        ("bed1", "p3", 60, None),
    )
    assert "ids as text" in by_bed(*table, status=1)["reasons"]["bed1/a.npz"]
    assert owners(store) == {"p3": {3: 30}}
    by_bed(("bed1", "123456789012", 0, 30), ("bed1", "123456789013", 30, 60), table[2])
    assert owners(store) == {"123456789012": {1: 30}, "123456789013": {2: 30}, "p3": {3: 30}}


def test_a_rounded_id_in_a_column_or_a_subject_table(bsdtw, archive, store, tmp_path):
    stamped(archive / "a.csv", pulse(30, 1), stamps("2024-03-14", 30), mrn="1.23457E+11")
    save(archive / "b.npz", pulse(30, 2))
    (table := tmp_path / "t.csv").write_text("recording,subject\nb,9.87654E+11\n")
    assert run(bsdtw, tmp_path, "--metadata", table, status=1)["failed"] == ["a.csv", "b.npz"]
    assert (owners(store), seeds_in(store)) == ({}, {1, 2})


def test_an_open_row_knows_nothing_of_later_nights(by_bed, archive, store):
    save(archive / "bed1/a.npz", pulse(60, 1)[:750])
    save(archive / "bed2/a.npz", pulse(40, 3))
    by_bed(("bed1", "p1", 0, None), ("bed2", "p3", 0, None))
    save(archive / "bed1/a.npz", pulse(60, 1))
    save(archive / "bed1/b.npz", pulse(30, 2), 86400)
    for _ in range(2):
        outcome = by_bed(status=1)
        assert outcome["failed"] == ["bed1/a.npz", "bed1/b.npz"]
        assert "give the present ones" in outcome["reasons"]["bed1/b.npz"]
    assert owners(store) == {"p1": {1: 40}, "p3": {3: 40}}
    by_bed(("bed1", "p1", 0, 99), ("bed1", "p2", 999, None), ("bed2", "p3", 0, None))
    assert owners(store) == {"p1": {1: 60}, "p2": {2: 30}, "p3": {3: 40}}
    assert rows(store, "select distinct status from recordings") == [["ok"]]


def test_an_open_row_knows_nothing_of_a_clock_that_is_years_ahead(by_bed, archive, store):
    save(archive / "bed1/a.npz", pulse(30, 1))
    save(archive / "bed1/b.npz", pulse(30, 2), 200 * 365 * 86400)
    assert by_bed(("bed1", "p1", 0, None), status=1)["failed"] == ["bed1/b.npz"]
    assert owners(store) == {"p1": {1: 30}}


def test_hive_folders_name_their_own_fields(bsdtw, archive, store):
    for seed, path in enumerate(
        ("patient_id=p%201/day=2024-03-14", "patient_id=p%201/day=2024-03-15")
    ):
        save(archive / path / "part.0.npz", pulse(30, seed), 86400 * seed)
    run(bsdtw, archive.parent)
    assert rows(store, "select subject, day from recordings") == [
        ["p 1", "2024-03-14"],
        ["p 1", "2024-03-15"],
    ]


def test_dated_folders_need_no_layout_if_the_files_say_whose_they_are(bsdtw, archive, store):
    for day in (14, 15):
        times = stamps(f"2024-03-{day}", 30)
        stamped(archive / f"2024-03-{day}/p017/a.csv", pulse(30, day), times, mrn="4711")
    run(bsdtw, archive.parent)
    assert owners(store) == {"4711": {14: 30, 15: 30}}

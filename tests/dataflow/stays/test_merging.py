"""Merging the stores of sites: whose names mean what, and what a second merge takes."""

import shutil

import numpy as np
import pytest

import bsdtw_dask
from tests.dataflow.stays.archive import (
    admissions,
    assert_beats_of,
    assert_same_tables,
    edits,
    exclude,
    owners,
    pulse,
    rows,
    save,
    seeds_in,
)
from tests.helpers import contents, text_in

PREFIXES = "--prefix", "a-", "--prefix", "b-"


@pytest.fixture
def site(bsdtw, tmp_path):
    """Each site has its files at the same path, as two hospitals may."""

    def make(name, seed, subject="p002", bed="", start=0, more=()):
        shutil.rmtree(archive := tmp_path / "waves", ignore_errors=True)
        save(archive / f"{bed or subject}/a.npz", pulse(30, seed), start)
        table = admissions(tmp_path / "beds.csv", (bed, subject, start, None))
        layout = ("{bed}/*", "--admissions", table) if bed else ("{subject}/*",)
        bsdtw(
            "run",
            archive,
            "-o",
            store := tmp_path / f"{name}.zarr",
            "--join",
            "--layout",
            *layout,
            *more,
        )
        return store

    return make


@pytest.mark.parametrize("bed", ["", "bed1"])
def test_one_name_for_two_patients_needs_a_prefix(bsdtw, site, store, tmp_path, epochs, bed):
    (table := tmp_path / "t.csv").write_text("subject,age\np002,61\n")
    sites = site("a", 1, bed=bed, more=["--metadata", table]), site("b", 2, bed=bed)
    exclude(sites[1], "p002", 5, 9)
    assert "the subject 'p002'" in bsdtw("merge", *sites, "-o", store, status=2).stderr
    assert (
        "one --prefix for each"
        in bsdtw("merge", *sites, "-o", store, *PREFIXES[:2], status=2).stderr
    )
    epochs.clear()
    bsdtw("merge", *sites, "-o", store, *PREFIXES)
    assert (owners(store), epochs) == ({"a-p002": {1: 30}, "b-p002": {2: 30}}, [])
    assert rows(store, "select recording, coalesce(age, 0), edits from recordings") == [
        ["a-p002", 61, 0],
        ["b-p002", 0, 1],
    ]
    before = contents(store)
    bsdtw("merge", *reversed(sites), "-o", store)
    assert contents(store) == before

    bsdtw_dask.withdraw(sites[0], "p002")
    bsdtw("merge", *sites, "-o", store)
    assert (owners(store), seeds_in(store)) == ({"b-p002": {2: 30}}, {2})
    assert "a-p002" not in text_in(store)


def test_one_name_for_two_beds_is_refused_too(bsdtw, site, store):
    sites = site("a", 1, "p1", "bed1"), site("b", 2, "p2", "Bed 01", 30)
    assert "the bed 'bed 1'" in bsdtw("merge", *sites, "-o", store, status=2).stderr
    bsdtw("merge", *sites, "-o", store, "--same-names")
    assert owners(store) == {"p1": {1: 30}, "p2": {2: 30}}


def test_a_patient_of_two_stores_has_one_stay_if_the_user_says_so(bsdtw, site, store):
    bsdtw("merge", site("a", 1), "-o", store)
    exclude(later := site("b", 2, start=30), "p002", 5, 9)
    bsdtw("merge", later, "-o", store, status=2)
    bsdtw("merge", later, "-o", store, "--same-names")
    assert edits(store) == [["p002", 35, 39]]
    bsdtw("merge", later, "-o", store)
    bsdtw_dask.edit(store, undo=1)
    assert_beats_of(store, "p002", np.append(pulse(30, 1), pulse(30, 2)))


def test_a_withdrawal_at_one_site_erases_no_namesake_at_another(bsdtw, site, store):
    sites = site("a", 1), site("b", 2)
    bsdtw_dask.withdraw(sites[0], "p002")
    bsdtw("merge", *sites, "-o", store, status=2)
    bsdtw("merge", *sites, "-o", store, *PREFIXES)
    assert owners(store) == {"b-p002": {2: 30}}


def test_a_site_that_is_merged_again_brings_its_corrections(
    bsdtw, by_bed, site, archive, store, tmp_path
):
    for number, seed in enumerate((1, 3, 2)):
        save(archive / f"bed1/{number}.npz", pulse(30, seed), 30 * number)
    by_bed(("bed1", "p1", 0, None))
    exclude(store, "p1", 1, 2)
    bsdtw("merge", store, site("b", 5, "p5"), "-o", merged := tmp_path / "all.zarr")
    exclude(merged, "p1", 65, 69)

    by_bed(("bed1", "p1", 0, 60), ("bed1", "p2", 60, None))
    bsdtw_dask.edit(store, undo=1)
    bsdtw_dask.remove(store, file="bed1/1")
    bsdtw("merge", shutil.move(store, tmp_path / "sent.zarr"), "-o", merged)
    assert owners(merged) == {"p1": {1: 30}, "p2": {2: 30}, "p5": {5: 30}}
    assert (edits(merged), seeds_in(merged)) == ([["p2", 5, 9]], {1, 2, 5})
    bsdtw("check", merged)


def test_another_store_at_the_path_of_a_site_replaces_nothing(bsdtw, site, store):
    for seed in (1, 2):
        bsdtw("merge", job := site("job", seed, f"p{seed}"), "-o", store)
        shutil.rmtree(job)
    assert owners(store) == {"p1": {1: 30}, "p2": {2: 30}}


def test_each_site_keeps_its_zone(bsdtw, site, store):
    sites = [
        site(name, seed, f"p{seed}", more=["--timezone", zone])
        for seed, (name, zone) in enumerate({"a": "Asia/Tokyo", "b": "America/Lima"}.items())
    ]
    bsdtw("merge", *sites, "-o", store)
    assert rows(store, "select distinct subject, hour(clock) from beats order by 1") == [
        ["p0", 17],
        ["p1", 3],
    ]
    bsdtw("merge", sites[0], "-o", alone := store.with_name("alone.zarr"))
    assert_same_tables(alone, sites[0])

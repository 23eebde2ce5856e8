"""Random nights of two wards, against a model that says whose each second is.

Each ward has a `bed1`. One writes local stamps, across the start of summer time, and the other
Unix times. Files grow, are copied and move, runs are killed, tables are corrected or lose rows,
reviewers edit, patients withdraw, and the store is tagged and merged into another.
"""

import shutil

import numpy as np
import pandas as pd
import pytest
import zarr

import bsdtw_dask
from bsdtw_dask.commands.tag import log
from bsdtw_dask.io.location import Location
from tests.dataflow.stays.archive import (
    FS,
    MORNING,
    assert_same_tables,
    edits,
    exclude,
    pulse,
    save,
    stamped,
    stamps,
)
from tests.faults import dying_after
from tests.helpers import text_in

SECONDS, FILE, NAMES, WARDS = 120, 40, ["anton", "bobby", "cyril", "doris"], ["icu", "ccu"]
SIGNALS = [
    1000 * (np.arange(SECONDS * FS) // FS + SECONDS * bed) + pulse(SECONDS) for bed in (0, 1)
]
"""The thousands of a sample give its bed and its second."""
TIMES = stamps("2024-03-31 00:59Z", 2 * SECONDS).tz_convert("Europe/Berlin")


def nothing():
    return np.zeros((2, SECONDS), bool)


class Unit:
    def __init__(self, bsdtw, folder, seed):
        self.bsdtw, self.folder, self.random = bsdtw, folder, np.random.default_rng(seed)
        self.store, self.merged, self.archive = (
            folder / n for n in ("r.zarr", "all.zarr", "archive")
        )
        self.lengths, self.table = np.zeros((2, SECONDS // FILE), int), []
        self.withdrawn, self.excluded = {}, nothing()
        """By name, the seconds that stay erased; and the seconds that edits cover."""
        self.tags = []
        """For each, the seconds that it gives to each name."""
        self.options = "--layout", "{ward}/{bed}/*", "--join", "--timezone", "Europe/Berlin"
        self.options += "--admissions", folder / "beds.csv"

    def write(self):
        bed, file = (self.random.integers(size) for size in self.lengths.shape)
        length = self.lengths[bed, file] = min(
            self.lengths[bed, file] + self.random.integers(10, 60), FILE
        )
        rows = slice(file * FILE * FS, (file * FILE + length) * FS)
        path = self.archive / f"{WARDS[bed]}/bed1/{file}"
        if bed:
            start = TIMES[rows.start].timestamp() - MORNING.timestamp()
            path = save(path.with_suffix(".npz"), SIGNALS[bed][rows], start)
        else:
            path = stamped(
                path.with_suffix(".csv"), SIGNALS[bed][rows], TIMES[rows].tz_localize(None)
            )
        if self.random.random() < 0.2:
            shutil.copy(path, path.with_stem(f"copy-of-{file}-at-{length}"))

    def admit(self):
        """Each has one bed. Stays may overlap, and may leave time to nobody."""
        starts = self.random.integers([0, 50] * 2, [25, 75] * 2)
        stops = starts + self.random.integers(20, 70, 4)
        names = self.random.permutation(NAMES).tolist()
        self.table = [(k // 2, names[k], int(starts[k]), int(stops[k])) for k in range(4)]

    def run(self, table, *more, store=None):
        wall = TIMES[::FS].tz_localize(None)
        lines = (f"{WARDS[bed]},bed1,{name},{wall[a]},{wall[z]}\n" for bed, name, a, z in table)
        (self.folder / "beds.csv").write_text("ward,bed,subject,start,stop\n" + "".join(lines))
        self.bsdtw("run", self.archive, "-o", store or self.store, *self.options, *more)

    def claims(self, names):
        counts = np.zeros((2, SECONDS), int)
        for bed, name, start, stop in self.table:
            counts[bed, start:stop] += name in names
        return counts

    def erase(self):
        """Whatever any table has given to someone who has withdrawn stays theirs."""
        for name, seconds in self.withdrawn.items():
            seconds |= self.claims([name]) > 0
            self.lose(seconds)

    def lose(self, seconds):
        for kept in (self.excluded, *(one for tag in self.tags for one in tag.values())):
            kept &= ~seconds

    def recorded(self):
        return np.arange(SECONDS) % FILE < self.lengths.repeat(FILE, axis=1)

    def in_tags(self, name):
        """The seconds that a tag gives to someone, unless they are another's now."""
        seconds = np.any([nothing(), *(tag[name] for tag in self.tags)], axis=0)
        for other, (bed, own) in self.owned().items():
            seconds[bed] &= ~own | (other == name)
        return seconds

    def owned(self):
        """The bed and the seconds of each subject who has any."""
        free = (
            self.recorded()
            & (self.claims(NAMES) == 1)
            & ~np.any([nothing(), *self.withdrawn.values()], axis=0)
        )
        own = {
            name: (bed, (free & (self.claims([name]) == 1))[bed]) for bed, name, *_ in self.table
        }
        return {name: (bed, seconds) for name, (bed, seconds) in own.items() if seconds.any()}

    def check(self, store):
        cohort, owned, made = bsdtw_dask.open_cohort(store), self.owned(), edits(store)
        assert sorted(one["subject"] for one in cohort.channels()) == sorted(owned)
        for channel in cohort.channels():
            bed, seconds = owned[name := channel["subject"]]
            first, last = np.flatnonzero(seconds)[[0, -1]]
            assert pd.Timestamp(channel["start"]) == TIMES[first * FS]
            samples = np.where(seconds.repeat(FS), SIGNALS[bed], np.nan)[
                first * FS : (last + 1) * FS
            ]
            np.testing.assert_array_equal(cohort.signal(name, "PLETH"), samples)
            covered = np.zeros(SECONDS, bool)
            for _, start, stop in (edit for edit in made if edit[0] == name):
                covered[first + round(start) : first + round(stop)] = True
            np.testing.assert_array_equal(covered & seconds, self.excluded[bed] & seconds)
        forbidden = np.flatnonzero(np.any([nothing(), *self.withdrawn.values()], axis=0))
        for file in store.glob("cohort/signals/*/zarr.json"):
            assert not np.isin(zarr.open_array(file.parent, mode="r")[:] // 1000, forbidden).any()
        assert not any(name in text_in(store) for name in self.withdrawn)

    def night(self, number):
        if number and self.random.random() < 0.3:
            self.archive = self.archive.rename(self.folder / f"archive{number}")
        for _ in range(self.random.integers(0 if number else 4, 6)):
            self.write()
        if not number or self.random.random() < 0.6:
            self.admit()
        if number and self.random.random() < 0.4:  # and the table is corrected before the next try
            commits = len(log(Location.of(self.store)))
            with dying_after(self.random.integers(60)):
                self.run(self.table, "--refresh")
            if len(log(Location.of(self.store))) > commits:
                self.erase()
            self.admit()
        self.run(self.table, "--refresh")
        self.erase()
        self.check(self.store)
        if owned := self.owned():
            name = self.random.choice(sorted(owned))
            self.run([row for row in self.table if row[1] != name])
            self.check(self.store)
            self.edit(name, *owned[name])
        self.bsdtw("merge", self.store, "-o", self.merged)
        self.check(self.merged)
        self.act(number)

    def edit(self, name, bed, seconds):
        places = np.flatnonzero(seconds)
        first = self.random.choice(places)
        stop = min(first + self.random.integers(2, 15), places[-1] + 1)
        exclude(self.store, name, first - places[0], stop - places[0])
        self.excluded[bed, first:stop] |= seconds[first:stop]

    def act(self, number):
        action, name = self.random.integers(5), str(self.random.choice(NAMES))
        if action == 0:
            self.bsdtw("tag", self.store, f"tag{number}")
            self.tags.append({one: self.recorded() & (self.claims([one]) > 0) for one in NAMES})
        elif action == 1 and name not in self.withdrawn:
            bsdtw_dask.remove(self.store, subject=name)
            self.lose((self.claims([name]) > 0) | self.in_tags(name))
        elif action > 2 and name in self.withdrawn:
            for store in (self.store, self.merged):
                bsdtw_dask.withdraw(store, name, undo=True)
            del self.withdrawn[name]
        elif action > 1 and name not in self.withdrawn:
            bsdtw_dask.withdraw(self.store, name)
            self.withdrawn[name] = self.in_tags(name)
            self.erase()
            self.check(self.store)


@pytest.mark.parametrize("seed", [13, 27, 33])
def test_the_store_holds_each_patients_seconds_and_equals_one_run(bsdtw, tmp_path, seed):
    unit = Unit(bsdtw, tmp_path, seed)
    for number in range(6):
        unit.night(number)
    for name in unit.withdrawn:
        bsdtw_dask.withdraw(unit.store, name, undo=True)
    for store in (unit.store, once := tmp_path / "once.zarr"):
        unit.run(unit.table, "--refresh", store=store)
    bsdtw_dask.edit(unit.store, undo=bsdtw_dask.edit(unit.store).number)
    assert_same_tables(unit.store, once, ["recordings where status = 'ok'", "beats"])
    for store in (unit.store, unit.merged):
        bsdtw("check", store)

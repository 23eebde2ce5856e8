"""Random nights of two beds, with kills, against a model that says whose each second is."""

import numpy as np
import pytest
import zarr

import bsdtw_dask
from tests.dataflow.stays.archive import FS, admissions, assert_same_tables, clock, pulse, save
from tests.faults import dying_after
from tests.helpers import text_in

SECONDS, FILE, NAMES = 120, 40, ["anton", "bobby", "cyril", "doris"]
SIGNALS = [
    1000 * (np.arange(SECONDS * FS) // FS + SECONDS * bed) + pulse(SECONDS) for bed in (0, 1)
]
"""The thousands of a sample give its bed and its second."""


class Unit:
    def __init__(self, bsdtw, folder, seed):
        self.bsdtw, self.folder, self.store = bsdtw, folder, folder / "r.zarr"
        self.random, self.withdrawn = np.random.default_rng(seed), set()
        self.lengths, self.table = np.zeros((2, SECONDS // FILE), int), []
        self.options = "--layout", "{bed}/*", "--join", "--admissions", folder / "beds.csv"

    def write(self):
        bed, file = (self.random.integers(size) for size in self.lengths.shape)
        length = min(self.lengths[bed, file] + self.random.integers(10, 60), FILE)
        self.lengths[bed, file] = length
        samples = SIGNALS[bed][file * FILE * FS :][: length * FS]
        save(self.folder / f"archive/bed{bed}/{file}.npz", samples, file * FILE)

    def admit(self):
        """Each has one bed. Stays may overlap, and may leave time to nobody."""
        starts = self.random.integers([0, 50] * 2, [25, 75] * 2)
        stops = starts + self.random.integers(20, 70, 4)
        names = self.random.permutation(NAMES)
        self.table = [(k // 2, names[k], int(starts[k]), int(stops[k])) for k in range(4)]
        admissions(self.folder / "beds.csv", *((f"bed{bed}", *rest) for bed, *rest in self.table))

    def claims(self, names):
        counts = np.zeros((2, SECONDS), int)
        for bed, name, start, stop in self.table:
            counts[bed, start:stop] += name in names
        return counts

    def check(self):
        cohort, expected = bsdtw_dask.open_cohort(self.store), {}
        recorded = np.arange(SECONDS) % FILE < self.lengths.repeat(FILE, axis=1)
        for bed, name, *_ in (row for row in self.table if row[1] not in self.withdrawn):
            own = (recorded & (self.claims(NAMES) == 1) & (self.claims([name]) == 1))[bed]
            if len(seconds := np.flatnonzero(own).tolist()):
                samples = np.where(own.repeat(FS), SIGNALS[bed], np.nan)
                expected[name] = (
                    clock(seconds[0]),
                    samples[seconds[0] * FS : (seconds[-1] + 1) * FS],
                )
        assert {one["subject"]: one["start"] for one in cohort.channels()} == {
            name: start for name, (start, _) in expected.items()
        }
        for name, (_, samples) in expected.items():
            np.testing.assert_array_equal(cohort.signal(name, "PLETH"), samples)
        forbidden = np.flatnonzero(self.claims(self.withdrawn))
        for file in self.store.glob("cohort/signals/*/zarr.json"):
            assert not np.isin(zarr.open_array(file.parent, mode="r")[:] // 1000, forbidden).any()
        assert not any(name in text_in(self.store) for name in self.withdrawn)

    def night(self, number):
        for _ in range(self.random.integers(0 if number else 4, 6)):
            self.write()
        if not number or self.random.random() < 0.6:
            self.admit()
        command = "run", self.folder / "archive", "-o", self.store, *self.options
        if self.random.random() < 0.5:  # and the table may be corrected before the next try
            with dying_after(self.random.integers(60)):
                self.bsdtw(*command)
            self.admit()
        self.bsdtw(*command)
        self.check()
        action, name = self.random.integers(5), self.random.choice(NAMES)
        if action == 0:
            self.bsdtw("tag", self.store, f"tag{number}")
        elif action == 1 and name not in self.withdrawn:
            bsdtw_dask.remove(self.store, subject=name)
        elif action > 1:
            bsdtw_dask.withdraw(self.store, name, undo=name in self.withdrawn)
            self.withdrawn ^= {name}
            if name in self.withdrawn:
                self.check()


@pytest.mark.parametrize("seed", range(2))
def test_the_store_holds_each_patients_seconds_and_equals_one_run(bsdtw, tmp_path, seed):
    unit = Unit(bsdtw, tmp_path, seed)
    for number in range(6):
        unit.night(number)
    for store in (unit.store, tmp_path / "once.zarr"):
        bsdtw("run", tmp_path / "archive", "-o", store, *unit.options)
        for name in unit.withdrawn:
            bsdtw_dask.withdraw(store, name)
    assert_same_tables(unit.store, tmp_path / "once.zarr")
    bsdtw("check", unit.store)

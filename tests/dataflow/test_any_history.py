"""Random histories of one store, against a model that is two dictionaries."""

import contextlib
import functools
import logging
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.cli.writing_stores import prepare_run
from bsdtw_dask.dataflow.detecting import execute
from bsdtw_dask.storage import editions, feature_arrays, lock
from bsdtw_dask.storage.location import Location

NAMES = st.sampled_from(["ann", "bob", "cyd", "dan", "eve"])
KILLS = st.none() | st.integers(0, 70)


class Killed(BaseException):
    pass


@functools.cache
def recording(seed):
    samples = bsdtw_dask.simulate(12 + seed % 5 * 6, 50, rate=60 + seed, seed=seed).samples
    return samples, bsdtw_dask.detect(samples, 50)


@contextlib.contextmanager
def dying_after(steps):
    """So many files are written or deleted, and then no more, as if the process were gone."""
    left = [np.inf if steps is None else steps]

    def counted(function):
        def call(location, *arguments):
            if lock.LOCK_FOLDER not in location.url:
                left[0] -= 1
                if left[0] < 0:
                    raise Killed
            return function(location, *arguments)

        return call

    with (
        mock.patch.object(Location, "write", counted(Location.write)),
        mock.patch.object(Location, "remove", counted(Location.remove)),
        contextlib.suppress(Killed),
    ):
        yield


class History(RuleBasedStateMachine):
    place = None
    """Where stores go, if not beside their sources."""

    def __init__(self):
        super().__init__()
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.store = f"{self.place or self.folder}/{self.folder.name}.zarr"
        self.seeds, self.ages, self.measured, self.made, self.opened = {}, {}, set(), 0, None

    def teardown(self):
        self.scratch.cleanup()

    def run(self, name, metadata=None, refresh=False):
        options = {"fs": None, "channel": (), "signal": None, "refresh": refresh}
        source, job = prepare_run([str(self.folder / f"{name}.npz")], metadata=metadata, **options)
        assert not execute(source, Location.of(self.store), job).problems

    def change(self, action, seeds, ages, kill):
        """After a kill the store shows the old edition or the new, and doing it again ends it."""
        if kill is not None:
            with dying_after(kill):
                action()
            assert self.state() in (self.model(self.seeds, self.ages), self.model(seeds, ages))
        try:
            action()
        except InputError as error:
            if kill is None or "there is no subject" not in str(error):
                raise
        self.measured = {name for name in self.measured if seeds.get(name) == self.seeds[name]}
        self.seeds, self.ages = seeds, ages

    def model(self, seeds, ages):
        return [
            (n, ages.get(n), recording(seeds[n])[1].time.values.tolist()) for n in sorted(seeds)
        ]

    def state(self):
        def rows(dataset, ages):
            times, owners = dataset.time.values, dataset.series_index.values
            assert (
                dataset.beat_count.values.tolist()
                == np.bincount(owners, minlength=len(ages)).tolist()
            )
            return [
                (str(name), age or None, times[owners == index].tolist())
                for index, (name, age) in enumerate(
                    zip(dataset.recording.values, ages, strict=True)
                )
            ]

        ours, plain = bsdtw_dask.open_results(self.store), xr.open_zarr(self.store)
        found = rows(ours, np.nan_to_num(ours.get("age", 0 * ours.fs)).tolist())
        cells = plain.metadata.values.tolist() if plain.sizes["field"] else [[]] * len(found)
        assert sorted(rows(plain, [int("".join(row) or 0) for row in cells])) == found
        return found

    @initialize()
    def begin(self):
        self.add_or_refresh("cyd", None)

    @rule(name=NAMES, kill=KILLS)
    def add_or_refresh(self, name, kill):
        self.made += 1
        np.savez(self.folder / f"{name}.npz", fs=50, PLETH=recording(self.made)[0])
        refresh, seeds = name in self.seeds, self.seeds | {name: self.made}
        self.change(lambda: self.run(name, refresh=refresh), seeds, self.ages, kill)

    @precondition(lambda self: self.seeds)
    @rule(data=st.data(), kill=KILLS)
    def remove(self, data, kill):
        name = data.draw(st.sampled_from(sorted(self.seeds)))
        seeds, ages = ({n: v for n, v in d.items() if n != name} for d in (self.seeds, self.ages))
        self.change(lambda: bsdtw_dask.remove(self.store, subject=name), seeds, ages, kill)
        fs = Location.of(self.store).fs
        assert not any(
            f'"{name}'.encode() in fs.cat_file(f) for f in fs.find(self.store) if f.endswith("json")
        )
        assert len(fs.glob(f"{self.store}/cohort/signals/*/zarr.json")) == len(seeds)

    @precondition(lambda self: self.seeds)
    @rule(ages=st.dictionaries(NAMES, st.integers(1, 99), min_size=1), kill=KILLS)
    def correct_the_table(self, ages, kill):
        (table := self.folder / "t.csv").write_text(
            "subject,age\n" + "".join(f"{n},{a}\n" for n, a in ages.items())
        )
        self.change(lambda: self.run(min(self.seeds), str(table)), self.seeds, ages, kill)

    @precondition(lambda self: self.seeds)
    @rule(kill=KILLS)
    def measure(self, kill):
        self.change(
            lambda: bsdtw_dask.add_features(self.store, families="duration"),
            self.seeds,
            self.ages,
            kill,
        )
        self.measured = set(self.seeds)

    @rule()
    def open_and_keep(self):
        self.opened = (
            bsdtw_dask.open_results(self.store),
            dict(self.seeds),
            self.model(self.seeds, {}),
        )

    @invariant()
    def it_is_the_model(self):
        assert self.state() == self.model(self.seeds, self.ages)
        if self.measured:
            table = bsdtw_dask.query(self.store, "select recording, D_SPO_wrtDPE from features")
            assert set(table.recording) == self.measured
            for name, rows in table.groupby("recording", observed=True):
                beats = recording(self.seeds[name])[1]
                np.testing.assert_allclose(rows.D_SPO_wrtDPE, beats.end - beats.onset, atol=1e-5)
        if self.opened:
            dataset, seeds, model = self.opened
            self.opened = self.opened if self.seeds.items() >= seeds.items() else None
            with contextlib.suppress(*[InputError] * self.may_have_moved(dataset)):
                assert dataset.time.values.tolist() == [t for _, _, times in model for t in times]

    def may_have_moved(self, dataset):
        root = (Location.of(self.store) / "zarr.json").read_json()
        return root["attributes"]["lineage"] != dataset.encoding["opened"].results.reader.lineage


def explore(machine, examples, steps):
    with (
        mock.patch.object(editions, "CHUNK", 40),
        mock.patch.object(editions, "SERIES_CHUNK", 2),
        mock.patch.object(feature_arrays, "SHARD", 32),
        mock.patch.object(logging.getLogger("bsdtw_dask"), "level", logging.ERROR),
    ):
        run_state_machine_as_test(
            machine,
            settings=settings(
                max_examples=examples, stateful_step_count=steps, phases=["generate"]
            ),
        )


def test_on_disk():
    explore(History, 6, 10)

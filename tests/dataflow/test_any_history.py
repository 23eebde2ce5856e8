"""Random histories of one store, with faults, against a model that is a few dictionaries."""

import contextlib
import dataclasses
import functools
import logging
import random
import tempfile
import threading
from pathlib import Path
from unittest import mock

import dask.config
import numpy as np
import pytest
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
from bsdtw_dask.commands.check import check
from bsdtw_dask.commands.merge import merge
from bsdtw_dask.commands.run import execute
from bsdtw_dask.commands.run_options import prepare_run
from bsdtw_dask.commands.tag import log, tag
from bsdtw_dask.dataflow import transaction
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import pages, parts, view_arrays
from tests.faults import Disk, at_step, dying_after
from tests.helpers import text_in

NAMES = st.sampled_from(["anna", "bobby", "cyril", "daniel", "evelyn"])
STEPS = st.integers(0, 14) | st.integers(0, 120)
FAULTS = st.tuples(st.sampled_from(["none", "kill", "power", "power after", "race"]), STEPS)


@functools.cache
def recording(seed):
    samples = bsdtw_dask.simulate(12 + seed % 5 * 6, 50, rate=60 + seed, seed=seed).samples
    return samples, bsdtw_dask.detect(samples, 50)


@dataclasses.dataclass(frozen=True)
class Model:
    seeds: dict
    ages: dict
    deletions: dict

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def without(self, name):
        return Model(
            *({n: v for n, v in d.items() if n != name} for d in dataclasses.astuple(self))
        )

    def times(self, name):
        times = recording(self.seeds[name])[1].time.values.tolist()
        for time in self.deletions.get(name, ()):
            if abs((nearest := min(times, key=lambda t: abs(t - time))) - time) <= 0.15:
                times.remove(nearest)
        return times

    def rows(self):
        return [(name, self.ages.get(name), self.times(name)) for name in sorted(self.seeds)]


def rows_of(beats, series, counts, ages):
    times, owners, names = beats.time.values, beats.recording.values, series.recording.values
    assert owners.tolist() == names.repeat(counts).tolist()
    return [
        (str(name), age or None, times[owners == name].tolist())
        for name, age in zip(names, ages, strict=True)
    ]


class History(RuleBasedStateMachine):
    place = None
    """Where stores go, if not on a disk of the test's own."""

    def __init__(self):
        super().__init__()
        self.stack = contextlib.ExitStack()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        self.disk = Disk(self.folder / "disk", self.folder / "inodes")
        self.stack.callback(self.disk.close)
        self.stack.enter_context(self.disk.recording())
        self.store = f"{self.place or self.disk.folder}/{self.folder.name}.zarr"
        self.location, self.model, self.tags = Location.of(self.store), Model({}, {}, {}), {}
        self.measured, self.made, self.opened, self.tasks = {}, 0, None, []
        call = execution._Call.__call__
        remember = lambda task: self.tasks.append(task) or call(task)  # noqa: E731
        self.stack.enter_context(mock.patch.object(execution._Call, "__call__", remember))

    def teardown(self):
        self.stack.close()

    def write(self, name):
        self.made += 1
        np.savez(self.folder / f"{name}.npz", fs=50, PLETH=recording(self.made)[0])
        return {name: self.made}

    def run(self, name, store=None, metadata=None, refresh=False):
        options = {"fs": None, "channel": (), "signal": None, "refresh": refresh}
        source, job = prepare_run([str(self.folder / f"{name}.npz")], metadata=metadata, **options)
        assert not execute(source, Location.of(store or self.store), job).problems

    def change(self, action, model, fault):
        """After a fault the store is the old one or the new, and doing it again ends it."""
        (kind, step), old = fault, self.model
        self.model = model
        if kind in ("kill", "power"):
            finished = False
            with dying_after(step):
                action()
                finished = True
            if kind == "power":
                self.disk.cut_power(random.Random(step))
            assert self.state() in ([model.rows()] if finished else [old.rows(), model.rows()])
            assert self.plain_state() in (None, old.rows(), model.rows())
            if finished:
                return
        elif kind == "race" and self.race(action, step):
            return
        action()
        if kind == "power after":
            self.disk.cut_power(random.Random(step))

    def race(self, action, step):
        """At one step, a run that has misjudged the lock adds a recording. Whether both won."""
        rival, once = self.write(f"rival{self.made}"), threading.Lock()

        def come_between():
            if once.acquire(blocking=False):
                with mock.patch.object(transaction, "Lock", contextlib.nullcontext):
                    self.run(*rival)

        self.model = self.model.replace(seeds=self.model.seeds | rival)
        try:
            with at_step(step, come_between):
                action()
        except InputError as error:
            if "another run changed it meanwhile" not in str(error):
                raise
            return False
        assert self.plain_state() in (None, self.model.rows()) or not once.locked()
        self.run(*rival)
        return True

    def state(self, at=None):
        ours = bsdtw_dask.open_results(self.store, at=at)
        series = bsdtw_dask.recordings(ours)
        ages = np.nan_to_num(series.get("age", 0 * series.fs)).tolist()
        return rows_of(ours, series, series.beats.values, ages)

    def plain_state(self):
        if (plain := xr.open_zarr(self.store)).attrs["status"] == "incomplete":
            return None
        series = xr.open_zarr(f"{self.store}/series")
        cells = (
            series.metadata.values.tolist()
            if series.sizes["field"]
            else [[]] * series.sizes["series"]
        )
        ages = [int("".join(row) or 0) for row in cells]
        assert (series.recording.values[plain.series_index.values] == plain.recording.values).all()
        return sorted(rows_of(plain, series, series.beat_count.values, ages))

    @initialize()
    def begin(self):
        self.add_or_refresh("cyril", ("none", 0))

    @rule(name=NAMES, fault=FAULTS)
    def add_or_refresh(self, name, fault):
        refresh, model = name in self.model.seeds, self.model
        model = model.replace(seeds=model.seeds | self.write(name))
        self.change(lambda: self.run(name, refresh=refresh), model, fault)

    @precondition(lambda self: self.model.seeds)
    @rule(data=st.data(), fault=FAULTS)
    def remove(self, data, fault):
        name = data.draw(st.sampled_from(sorted(self.model.seeds)))
        self.tags = {label: model.without(name) for label, model in self.tags.items()}
        self.change(
            lambda: bsdtw_dask.remove(self.store, subject=name), self.model.without(name), fault
        )
        if fault[0] != "race":
            assert f'"{name}"' not in text_in(self.location)
            models = [self.model, *self.tags.values()]
            arrays = set((self.location / "cohort" / "signals").children()) - {"zarr.json"}
            assert len(arrays) == len({seed for model in models for seed in model.seeds.values()})

    @precondition(lambda self: self.model.seeds)
    @rule(ages=st.dictionaries(NAMES, st.integers(1, 99), min_size=1), fault=FAULTS)
    def correct_the_table(self, ages, fault):
        lines = "".join(f"{name},{age}\n" for name, age in ages.items())
        (table := self.folder / "t.csv").write_text("subject,age\n" + lines)
        name = min(self.model.seeds)
        self.change(
            lambda: self.run(name, metadata=str(table)), self.model.replace(ages=ages), fault
        )

    @precondition(lambda self: self.model.seeds)
    @rule(fault=FAULTS)
    def measure(self, fault):
        seeds = self.model.seeds
        self.change(
            lambda: bsdtw_dask.add_features(self.store, families="duration"), self.model, fault
        )
        self.measured = seeds

    @precondition(lambda self: self.model.seeds)
    @rule(data=st.data(), fault=FAULTS)
    def delete_a_beat(self, data, fault):
        name, deletions = data.draw(st.sampled_from(sorted(self.model.seeds))), self.model.deletions
        line = {"recording": name, "action": "delete", "start": self.model.times(name)[2]}
        model = self.model.replace(
            deletions=deletions | {name: (*deletions.get(name, ()), line["start"])}
        )
        self.change(lambda: bsdtw_dask.edit(self.store, line), model, fault)

    @rule(fault=FAULTS.filter(lambda fault: fault[0] != "race"))
    def make_a_tag(self, fault):
        name = f"tag{len(self.tags)}"
        self.change(lambda: tag(self.location, name), self.model, fault)
        self.tags[name] = self.model
        assert log(self.location)[0]["tags"] == [name]

    @rule(fault=FAULTS)
    def merge_a_site(self, fault):
        seeds = self.write(name := f"site{self.made}")
        self.run(name, site := str(self.folder / f"{name}.zarr"))
        model = self.model.replace(seeds=self.model.seeds | seeds)
        self.change(lambda: merge([Location.of(site)], self.location), model, fault)

    @rule(fault=FAULTS)
    def upgrade_and_check(self, fault):
        self.change(lambda: bsdtw_dask.upgrade(self.store), self.model, fault)
        assert check(self.location) == []

    @rule(seed=st.integers(0, 9))
    def let_old_tasks_finish_late(self, seed):
        for task in random.Random(seed).sample(self.tasks, min(len(self.tasks), 8)):
            with contextlib.suppress(InputError, OSError):
                task()

    @rule()
    def open_and_keep(self):
        self.opened = bsdtw_dask.open_results(self.store), self.model, len(log(self.location))

    @invariant()
    def it_is_the_model(self):
        assert self.state() == self.model.rows()
        assert self.plain_state() == self.model.rows()
        for name, model in self.tags.items():
            assert self.state(name) == model.rows()
        if measured := dict(self.measured.items() & self.model.seeds.items()):
            table = bsdtw_dask.query(
                self.store, "select recording, time, D_SPO_wrtDPE from features", keep_doubtful=True
            )
            for name, seed in measured.items():
                rows, beats = table[table.recording == name], recording(seed)[1]
                assert rows.time.tolist() == self.model.times(name)
                kept = np.isin(beats.time, rows.time)
                cycles = (beats.end - beats.onset).where(np.append(kept[1:], True))
                np.testing.assert_allclose(rows.D_SPO_wrtDPE, cycles[kept], atol=1e-5)
        if self.opened:
            dataset, model, commits = self.opened
            since = [commit["command"] for commit in log(self.location)][:-commits]
            may_be_gone = {"remove", "upgrade"} & {*since} or len(since) > transaction.RECENT
            with contextlib.suppress(*[InputError] * bool(may_be_gone)):
                assert dataset.time.values.tolist() == [t for *_, ts in model.rows() for t in ts]


def explore(machine, examples, steps):
    with (
        mock.patch.multiple(view_arrays, CHUNK=40, SERIES_CHUNK=2, SHARD=32),
        mock.patch.object(pages, "PAGE_ROWS", 2),
        mock.patch.object(parts, "SMALLEST_PART", 60),
        mock.patch.object(logging.getLogger("bsdtw_dask"), "level", logging.ERROR),
        dask.config.set(scheduler="synchronous"),
    ):
        chosen = settings(max_examples=examples, stateful_step_count=steps, phases=["generate"])
        run_state_machine_as_test(machine, settings=chosen)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="the test's disk needs Linux")
def test_on_a_disk_that_loses_power():
    explore(History, 6, 14)

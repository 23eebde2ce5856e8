"""Rows that a reader wants and the store lacks. Tasks compute them, and store nothing."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bsdtw_dask.dataflow import planner
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.job import Job
from bsdtw_dask.dataflow.stored_rows import StoredRows
from bsdtw_dask.dataflow.table import Grain, Table, with_needs
from bsdtw_dask.dataflow.task import Recipe, derive
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.snapshot import StoredTable

TASK_COST = 1.5e5


class Question(NamedTuple):
    """A job, and the place among the results of each of its series."""

    series: list[int]
    job: Job
    cost: float


class Answer(NamedTuple):
    """The rows of some series."""

    outputs: dict[str, Columns]
    """Each has the column `series`."""
    incomplete: dict[int, str]
    """By series, why its rows are not whole."""


class Query(NamedTuple):
    """Tasks that give a table's rows, in the order of the series."""

    recipe: Recipe
    batches: list[list[Question]]

    @classmethod
    def of(cls, results: Results, table: Table, series: Sequence[int]) -> "Query":
        """For some analysed series, and for their whole recordings if the table needs those."""
        snapshot = results.snapshot
        signals = results.signals_if_any
        tables = with_needs(table)
        stored = {
            name: snapshot.table(name, d) for one in table.needs for name, d in one.outputs.items()
        }
        stored |= {
            name: StoredTable.of(results.location, name, d) for name, d in table.outputs.items()
        }
        stored[BEATS] = snapshot.tables[BEATS]
        parts = {name: one.parts for name, one in stored.items()}
        recipe = Recipe(tables, parts, signals.location if signals else results.location)
        names = results["recording"][series].tolist()
        wanted = set(series)
        questions = list[Question]()
        for wave in execution.waves(list(dict.fromkeys(names))):
            for listed in StoredRows.of(snapshot, signals, stored, wave, without=_UNUSED).decoded():
                job = planner.job_for(listed, recipe)
                questions += _questions(job, results.series_of(job.recording), wanted, recipe)
        return cls(recipe, list(execution.batched(questions, lambda one: one.cost, TASK_COST)))

    @property
    def task(self) -> Callable[[list[Question]], Answer]:
        """What answers one batch."""
        return partial(_answer, self.recipe)

    def answers(self, stage: str) -> Iterator[Answer]:
        """Run its tasks."""
        return execution.run_in_order(stage, self.task, self.batches)


_UNUSED = ("header", "metadata", "template", "tallies")


def _questions(job: Job, places: range, wanted: set[int], recipe: Recipe) -> Iterator[Question]:
    """Each series is asked for by itself, unless the table takes whole recordings."""
    table = recipe.tables[-1]
    pairs = [(k, one) for k, one in zip(places, job.series, strict=True) if one.row.segments]
    whole = [pairs] if table.grain is Grain.RECORDING else [[p] for p in pairs if p[0] in wanted]
    for group in whole:
        own = Job(job.recording, job.method, [one for _, one in group], job.edits, job.slices)
        series = [k for k, _ in group]
        cost = planner.derived_cost(own, recipe.tables)
        if table.is_by_segment and cost > TASK_COST:
            stretches = planner.deriving_stretches(own, own.series[0], recipe.tables, TASK_COST)
            yield from (Question(series, *stretch) for stretch in stretches)
        else:
            yield Question(series, own, cost)


def _answer(recipe: Recipe, questions: list[Question]) -> Answer:
    jobs = [one.job.copy() for one in questions]
    workspace = Workspace(recipe.parts, recipe.signals)
    *needs, table = recipe.tables
    for need in needs:
        derive(need, workspace, {}, jobs)
    owners = {
        id(series): place
        for job, question in zip(jobs, questions, strict=True)
        for series, place in zip(job.series, question.series, strict=True)
    }
    units = [unit for job in jobs for unit in table.lacking(job)]
    found = list(
        zip((owners[id(u.series)] for u in units), table.compute(units, workspace), strict=True)
    )
    outputs = {}
    for name in table.outputs:
        types = recipe.parts[name].types
        rows = [one.outputs[name] for _, one in found]
        outputs[name] = {
            column: np.concatenate([np.empty(0, kind), *(one[column] for one in rows)]).astype(
                kind, copy=False
            )
            for column, kind in types.items()
        }
        counts = [len(one[next(iter(types))]) for one in rows]
        outputs[name]["series"] = np.repeat([series for series, _ in found], counts).astype(
            np.int64
        )
    return Answer(outputs, {series: one.failure for series, one in found if one.failure})

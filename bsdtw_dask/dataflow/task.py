"""The task: one pass that finds beats, applies edits and derives tables while they are at hand."""

import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from bsdtw_dask.dataflow.checkpoints import CheckpointWriter
from bsdtw_dask.dataflow.chunking import arrays_of
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.job import Job, Progress
from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables import beats, edits
from bsdtw_dask.dataflow.tables.beats import Detector
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.errors import reason_of
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.parts import SLICE_ROWS, Parts
from bsdtw_dask.storage.records import to_json
from bsdtw_dask.storage.series import SERIES_ROWS, Series


@dataclass(frozen=True)
class Recipe:
    """What all tasks of a command are told."""

    tables: Sequence[Table]
    """Those that are wanted beside the beats, each after those that it needs."""
    parts: Mapping[str, Parts]
    """Of the beats, and of each output of those tables."""
    signals: Location
    detector: Detector | None = None

    @property
    def key(self) -> str:
        """Equal for commands that can use each other's checkpoints."""
        return fingerprint([(table.version, dict(table.outputs)) for table in self.tables])


@dataclass
class Result:
    """What comes back from a task."""

    series: Any
    """An Arrow table of all series of each recording that has changed."""
    slices: dict[str, Any]
    """By table, an Arrow table of their new slices."""
    problems: list[Problem]
    stretches: list[tuple[str, Progress]] = field(default_factory=list)
    """What each stretch has gained, with the name of its recording."""
    incomplete: dict[str, str] = field(default_factory=dict)
    """By recording, why some of its rows are not whole."""


class Parcel(NamedTuple):
    """A pickled job, and what its stretches have gained."""

    job: bytes
    gained: list[Progress]


def compute(
    recipe: Recipe, checkpoint: CheckpointWriter, part_rows: int, parcels: list[Parcel]
) -> Result:
    """Bring some jobs up to date, and store their rows. Only a store out of reach raises."""
    jobs = list(map(unpacked, parcels))
    workspace = Workspace(recipe.parts, recipe.signals, (a for j in jobs for a in arrays_of(j)))
    if recipe.detector:
        beats.find_beats(jobs, recipe.detector, workspace, part_rows)
    for job in jobs:
        sum_up(job, recipe)
    _alone_if_it_fails(jobs, partial(edits.apply_edits, workspace))
    incomplete: dict[str, str] = {}
    for table in recipe.tables:
        _alone_if_it_fails(jobs, partial(derive, table, workspace, incomplete))

    written = workspace.write(checkpoint.generation, part_rows)
    for job in jobs:
        for name, slices in job.progress.slices.items():
            slices[:] = [written.get(name, {}).get(where.key, where) for where in slices]
    checkpoint.write(dict(filter(None, map(partial(_checkpoint, recipe.key), jobs))))
    result = result_of(jobs, recipe)
    result.incomplete = incomplete
    return result


def give_up(recipe: Recipe, parcel: Parcel) -> Result:
    """The result of a job that keeps killing its workers."""
    (job := unpacked(parcel)).fail(execution.KILLED)
    return result_of([job], recipe)


def unpacked(parcel: Parcel) -> Job:
    """Its job, with all that it has gained."""
    job: Job = pickle.loads(parcel.job)
    for progress in parcel.gained:
        job.take_in(progress)
    return job


def sum_up(job: Job, recipe: Recipe) -> None:
    """Give their segments to the series whose searches are made, unless the old ones must stay."""
    for series in job.series:
        if recipe.detector and series.searches and not series.waiting:
            beats.sum_up(series, recipe.detector)
    failed = [one.row for one in job.series if one.inputs and one.row.status == "failed"]
    problems = (Problem(job.recording, "failed", row.reason) for row in failed)
    job.problems += [one for one in problems if one not in job.problems]
    if failed and job.outdated:
        job.keep_outdated()


def derive(table: Table, workspace: Workspace, incomplete: dict[str, str], jobs: list[Job]) -> None:
    """Compute what some jobs lack of a table, and note why any rows are `incomplete`."""
    if not (units := [unit for job in jobs for unit in table.lacking(job)]):
        return
    for unit, rows in zip(units, table.compute(units, workspace), strict=True):
        for name in filter(unit.lacks, table.outputs):
            unit.job.add(
                name, workspace.put(name, unit.key, rows.outputs[name], bool(rows.failure))
            )
        if rows.failure:
            incomplete[unit.job.recording] = rows.failure


def _alone_if_it_fails(jobs: list[Job], step: Callable[[list[Job]], object]) -> None:
    """Take a step for all jobs together, which is quicker. If it raises, find the culprit."""
    jobs = [job for job in jobs if not job.has_failed and job.has_beats()]
    try:
        step(jobs)
    except OSError:
        raise
    except Exception as error:
        if len(jobs) == 1:
            jobs[0].fail(reason_of(error, "run it again"))
        else:
            for job in jobs:
                _alone_if_it_fails([job], step)


def checkpoint_prefix(recipe_key: str, recording: str) -> str:
    """How the keys of a recording's checkpoints begin."""
    return fingerprint(recipe_key, recording)


def _checkpoint(recipe_key: str, job: Job) -> tuple[str, str] | None:
    """The key and the JSON of what a job has gained. What failed is left out, to be tried again."""
    slices = {n: [one for one in some if not one.failed] for n, some in job.progress.slices.items()}
    if not (job.progress.tallies or any(slices.values())):
        return None
    text = to_json(Progress(job.progress.tallies, slices))
    return f"{checkpoint_prefix(recipe_key, job.recording)}/{fingerprint(text)}", text


def result_of(jobs: Iterable[Job], recipe: Recipe) -> Result:
    """The rows that some jobs put in the store, when nothing more is done for them."""
    series = list[dict[str, Any]]()
    problems = list[Problem]()
    stretches = []
    slices: dict[str, list[dict[str, Any]]] = {}
    for job in jobs:
        if job.is_stretch:
            stretches.append((job.recording, job.progress))
            continue
        rows = _final_rows(job, recipe)
        if (cells := list(map(SERIES_ROWS.encode, rows))) != job.stored:
            series += cells
        keys = {key for row in rows for key in row.keys}
        for name, some in job.progress.slices.items():
            slices.setdefault(name, []).extend(SLICE_ROWS.encode(s) for s in some if s.key in keys)
        problems += job.problems
    tables = {name: SLICE_ROWS.table(cells) for name, cells in slices.items()}
    return Result(SERIES_ROWS.table(series), tables, problems, stretches)


def _final_rows(job: Job, recipe: Recipe) -> list[Series]:
    """The series of a job, with the keys that they now have in each table."""
    sum_up(job, recipe)
    if job.has_failed and not any(one.status == "failed" for one in job.problems):
        reason = f"{job.recording}: {job.progress.failures['']}"
        job.problems.append(Problem(job.recording, "failed", reason))
    for series in job.analysed if job.has_beats(edited=True) else ():
        tables = (table for table in recipe.tables if table.has_own_keys)
        keys = {table.name: [unit.key for unit in table.units(job, series)] for table in tables}
        series.row.derived = series.row.derived | keys
    places = {row["channel"]: row["arrival"] for row in job.stored if row["status"] != "ok"}
    for row in (one.row for one in job.series if one.row.status != "ok"):
        row.arrival = places.get(row.channel)  # so that failing again changes nothing
    return [one.row for one in job.series]

"""A run: from a cohort, or from files, to a results store."""

import dataclasses
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from bsdtw_dask.dataflow import assembling, detect_task, execution, ingesting
from bsdtw_dask.dataflow.ingesting import Intake
from bsdtw_dask.dataflow.planning import Ledger, Series, epochs_of, plan_series
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.engine.epochs import grid_of
from bsdtw_dask.methods.settings import Settings, settings_from
from bsdtw_dask.names import MULTI_CHANNEL_METHODS
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.storage import publishing, staging
from bsdtw_dask.storage.catalogue import Problem
from bsdtw_dask.storage.cohort import Cohort, entries_of, open_cohort
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.results import INNER_COHORT, Results, open_results
from bsdtw_dask.storage.root import RESULTS, empty, format_of, read_root
from bsdtw_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

SHORTEST_TASK, LONGEST_TASK = 3600.0, 24 * 3600.0
"""Seconds of signal, unless the user chooses. Each task repeats one epoch of its neighbour's."""
SERIES_SECONDS = 400.0
"""Opening a series costs as much as analysing this much signal."""


@dataclass(frozen=True)
class Run:
    """What to compute, and how to cut it up."""

    settings: Settings
    selection: Selection
    chunk_minutes: float | None = None
    overwrite: bool = False
    refresh: bool = False

    def __post_init__(self) -> None:
        minutes = self.chunk_minutes
        if minutes is not None and not (isinstance(minutes, Real) and 0 < minutes < float("inf")):
            raise InputError(f"chunk minutes must be a number above zero, not {minutes!r}")

    @property
    def fused(self) -> bool:
        """Whether all channels of a recording give one series."""
        return self.settings.method in MULTI_CHANNEL_METHODS


@dataclass(frozen=True)
class Outcome:
    """What a run did."""

    problems: list[Problem]
    computed: int
    """How many series needed work."""


def selection_for(
    settings: Settings, channel: str | Iterable[str] | None, signal: str | None
) -> Selection:
    """A multi-channel method judges channels by their signal, so it is given all."""
    return Selection.of(channel, signal, settings.method not in MULTI_CHANNEL_METHODS)


def detect_cohort(
    cohort: Cohort | PathLike,
    results: PathLike,
    *,
    signal: str | None = None,
    channel: str | Iterable[str] | None = None,
    chunk_minutes: float | None = None,
    refresh: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> "xr.Dataset":
    """Find the beats of every pulse channel, on the active Dask client if there is one.

    Calling it again does only what is missing. A recording that fails has its `status` and
    `reason` in the results, and the others finish.

    Args:
        cohort: What `open_cohort` returned, or a path.
        results: The store to create, resume or add to.
        signal: Keep only "ppg", "abp" or "ipg", or say which an unrecognised channel is.
        channel: Keep only the channels with these names.
        chunk_minutes: Signal for each task. It changes the speed, and never the beats.
        refresh: Replace the beats of recordings that changed in the cohort or left it.
        overwrite: Discard what the store holds.
        **settings: As for `detect`.
    """
    chosen = settings_from(settings)
    run = Run(chosen, selection_for(chosen, channel, signal), chunk_minutes, overwrite, refresh)
    execute(
        cohort if isinstance(cohort, Cohort) else open_cohort(cohort), Location.of(results), run
    )
    return open_results(results)


def execute(source: Cohort | Intake, location: Location, run: Run) -> Outcome:
    """Bring a results store up to date. Files are first copied into a cohort inside it."""
    cohort = Location(source.path) if isinstance(source, Cohort) else location / INNER_COHORT
    attributes = _attributes(location, cohort, run)
    with ingesting.writing(location, RESULTS) as lock:
        if isinstance(source, Cohort) and cohort.parent == location and run.overwrite:
            raise InputError(
                f"{location}: overwriting it would delete its own input; choose another"
            )
        earlier = _claim(location, attributes, run)
        if isinstance(source, Intake):
            ingested = ingesting.update(cohort, source, lock)
            chosen = Selection(pulses_only=False)  # the selection was applied on the way in
            plan = plan_series(ingested.entries, ingested.problems, chosen, run.fused)
            problems = ingested.problems
        else:
            plan, problems = plan_series(entries_of(source), (), run.selection, run.fused), []
        published = assembling.published_series(earlier)
        if earlier and isinstance(source, Cohort) and not run.refresh:
            _check_nothing_is_lost(earlier, published, plan)

        ledger = Ledger(staging.staged(location))
        waiting = [
            series
            for series in plan
            if series.row.status == "ok"
            and series.key not in published
            and not ledger.is_whole(assembling.carried(series.key))
        ]
        computed = _find_beats(cohort, location, run, waiting, ledger)
        rows = [series.row for series in plan]
        found = [
            Problem(row.recording, row.status, row.reason) for row in rows if row.status != "ok"
        ]
        problems = list(dict.fromkeys([*problems, *found]))
        if len(found) == len(rows):
            if earlier is None and not staging.staged(location):
                empty(location)
                (location / "zarr.json").remove()
            raise ingesting.nothing_done(problems)
        assembling.publish(location, attributes, plan, ledger, earlier, lock)
    return Outcome(problems, computed)


def _attributes(results: Location, cohort: Location, run: Run) -> dict[str, Any]:
    """What the root records, as JSON gives it back."""
    if cohort.parent == results:
        paths = [cohort.name]
    elif cohort.is_local and results.is_local:
        paths = [cohort.url, os.path.relpath(cohort.url, results.url)]
    else:
        paths = [cohort.url]
    choices = {"channel": run.selection.channels, "signal": run.selection.signal}
    settings = dataclasses.asdict(run.settings) | choices
    return dict(
        json.loads(json.dumps({"version": __version__, "settings": settings, "cohort": paths}))
    )


def _claim(location: Location, attributes: dict[str, Any], run: Run) -> Results | None:
    """Start a store, or check that this run may continue it. Returns it if it is finished."""
    if run.overwrite or not format_of(location):
        publishing.begin(location, attributes, keep=False)
        return None
    stored = read_root(location, RESULTS)["attributes"]
    differences = [
        f"{name} {value!r:.40}"
        for name, value in stored["settings"].items()
        if value != attributes["settings"].get(name)
    ]
    if stored["version"] != attributes["version"]:
        differences.append(f"bsdtw-dask {stored['version']}")
    if (stored["cohort"] == [INNER_COHORT]) != (attributes["cohort"] == [INNER_COHORT]):
        differences.append("files" if stored["cohort"] == [INNER_COHORT] else stored["cohort"][0])
    if differences:
        raise InputError(
            f"{location}: it was made with other settings or input ({', '.join(differences)}); "
            "use those, choose another output, or pass --overwrite"
        )
    return Results(location) if stored["status"] == "complete" else None


def _check_nothing_is_lost(
    earlier: Results, published: dict[str, int], plan: Sequence[Series]
) -> None:
    if lost := sorted(published[key] for key in published.keys() - {series.key for series in plan}):
        names = list(dict.fromkeys(earlier["recording"][lost].tolist()))
        raise InputError(
            f"{earlier.location}: {len(names)} of its recordings changed in this cohort or are "
            f"not in it ({', '.join(names[:5])}); pass --refresh to replace their beats, or choose "
            "another output"
        )


def _find_beats(
    cohort: Location, results: Location, run: Run, waiting: Sequence[Series], ledger: Ledger
) -> int:
    """Long series are split and short ones batched. Marks those that fail, and counts those run."""
    grid = grid_of(run.settings)
    if run.chunk_minutes:
        seconds = 60 * run.chunk_minutes
    else:
        total = sum(series.row.duration + SERIES_SECONDS for series in waiting)
        seconds = total / (execution.TASKS_A_THREAD * execution.threads())
        seconds = min(max(seconds, SHORTEST_TASK), LONGEST_TASK)
    size = max(round(seconds / grid.length), 1)
    works = [
        detect_task.Work(share, series.inputs)
        for series in waiting
        for share in ledger.missing(series.key, epochs_of(series, grid), size)
    ]

    def cost(work: detect_task.Work) -> float:
        longest = max(channel.seconds for channel, _ in work.inputs)
        return min((work.share.stop - work.share.first) * grid.length, longest) + SERIES_SECONDS

    def killed(work: detect_task.Work) -> detect_task.Done:
        return detect_task.Done([], {work.share.key: execution.KILLED})

    batches = list(execution.batched(works, cost, seconds))
    task, failures = (
        partial(detect_task.find_beats, cohort, results, run.settings),
        dict[str, str](),
    )
    for done in execution.run("Finding beats", task, batches, killed):
        ledger.add(done.pieces)
        for key, reason in done.failures.items():  # the same whichever task ends first
            failures[key] = min(reason, failures.get(key, reason))
    for series in waiting:
        if reason := failures.get(series.key, ""):
            row = series.row
            row.status, row.reason = "failed", f"{row.recording}, {row.channel}: {reason}"
    return len({work.share.key for work in works})

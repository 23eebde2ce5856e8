"""From the series that a store should hold to its next edition."""

import importlib.metadata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from bsdtw_dask.dataflow import detect_task, execution
from bsdtw_dask.dataflow.planning import Ledger, Series, epochs_of
from bsdtw_dask.methods.engine.epochs import epoch_grid
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.storage import staging
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.editions import Edition
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import FORMAT_VERSIONS, RESULTS
from bsdtw_dask.storage.rows import Row, figures_of, rows_of
from bsdtw_dask.version import __version__

SHORTEST_TASK, LONGEST_TASK = 3600.0, 24 * 3600.0
"""Seconds of signal, unless the user chooses. Each task repeats one epoch of its neighbour's."""
REMOTE_FACTOR, SHORTEST_REMOTE_TASK = 3, 12 * 3600.0
"""Across a network tasks are longer, since each waits for a few requests."""
SERIES_SECONDS = 400.0
"""Opening a series costs as much as analysing this much signal."""
LIBRARIES = ("numpy", "scipy", "numba", "llvmlite")
"""Those whose arithmetic shapes the beats."""


@dataclass(frozen=True)
class Change:
    """A change to a results store, made under its lock."""

    location: Location
    earlier: Results | None
    lock: Lock

    def find_beats(
        self, cohort: Location, settings: Settings, waiting: Sequence[Series], minutes: float | None
    ) -> int:
        """Give each row its staged pieces, or mark it failed. Returns how many needed work.

        Long series are split and short ones batched.
        """
        grid, ledger = epoch_grid(settings), Ledger(staging.staged(self.location))
        how = fingerprint(__version__, repr(settings))
        total = sum(series.row.duration + SERIES_SECONDS for series in waiting)
        seconds = min(max(total / execution.tasks_wanted(), SHORTEST_TASK), LONGEST_TASK)
        if cohort.is_remote or self.location.is_remote:
            seconds = max(REMOTE_FACTOR * seconds, SHORTEST_REMOTE_TASK)
        seconds = 60 * minutes if minutes else seconds
        size = max(round(seconds / grid.length), 1)
        works = [
            detect_task.Work(share, series.inputs)
            for series in waiting
            for share in ledger.missing(series.key(how), epochs_of(series, grid), size)
        ]

        def cost(work: detect_task.Work) -> float:
            longest = max(channel.seconds for channel, _ in work.inputs)
            return min((work.share.stop - work.share.first) * grid.length, longest) + SERIES_SECONDS

        def killed(work: detect_task.Work) -> detect_task.Done:
            return detect_task.Done([], {work.share.key: execution.KILLED})

        batches, failures = list(execution.batched(works, cost, seconds)), dict[str, str]()
        task = partial(detect_task.find_beats, cohort, self.location, settings)
        for done in execution.run("Finding beats", task, batches, killed):
            ledger.add(done.pieces)
            for key, reason in done.failures.items():  # the same whichever task ends first
                failures[key] = min(reason, failures.get(key, reason))
        for series in waiting:
            row = series.row
            if reason := failures.get(series.key(how), ""):
                row.status, row.reason = "failed", f"{row.recording}, {row.channel}: {reason}"
            else:
                row.pieces = ledger.chain(series.key(how))
                row.figures = figures_of(row.pieces)
        return len({work.share.key for work in works})

    def write(
        self, rows: Iterable[Row], erase: bool = False, damaged: Iterable[int] = ()
    ) -> Edition:
        """Write the chunks of the edition that holds `rows`. Nothing shows until its commit."""
        self.lock.confirm()
        edition = Edition(self.location, self.earlier, rows, erase)
        if chunks := edition.chunks(set(damaged)):
            edition.mark()
        batches = [chunks[first : first + 4] for first in range(0, len(chunks), 4)]
        for _ in execution.run("Writing results", edition.writer.write, batches):
            pass
        self.lock.confirm()
        return edition


def libraries(rows: Sequence[Row], earlier: Results | None) -> dict[str, str]:
    """The versions that found these rows' beats. A store that grows may have seen several."""
    kept = earlier.attributes.get("libraries", {}) if earlier else {}
    if not any(row.pieces for row in rows):
        return dict(kept)
    if not any(row.stored is not None and row.count for row in rows):
        kept = {}
    seen = {n: [*kept.get(n, "").split(), importlib.metadata.version(n)] for n in LIBRARIES}
    return {name: " ".join(dict.fromkeys(versions)) for name, versions in seen.items()}


def same_attributes(results: Results) -> dict[str, Any]:
    """What the root says of how the store was made, for a change that leaves that alone."""
    names = ("version", "settings", "cohort", "libraries", "subjects")
    stated = {name: results.attributes[name] for name in names if name in results.attributes}
    return {"libraries": {}, "subjects": None} | stated


def in_present_format(location: Location, lock: Lock) -> Results:
    """The store, written again in this version's format if it has an earlier one."""
    results = Results(location)
    if results.attributes["format_version"] == FORMAT_VERSIONS[RESULTS]:
        return results
    Change(location, results, lock).write(rows_of(results)).commit(same_attributes(results))
    return Results(location)

"""Which of a store's series stay, which are replaced, and which are still to be computed."""

from collections import defaultdict

from bsdtw_dask.dataflow.planning import Series, identity
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, with_facts_of
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.rows import Row


class Merger:
    """Stored rows beside planned ones. Beats leave a store only with `refresh`."""

    def __init__(self, old: list[Row], plan: list[Series], tabled: bool, refresh: bool) -> None:
        """`tabled` says that the plan's metadata comes from a subject table."""
        self._plan, self._refresh = plan, refresh
        planned = {series.row.recording for series in plan}
        self._others = [row for row in old if row.recording not in planned]
        unclaimed = {identity(r): r for r in old if r.recording in planned and r.status == "ok"}
        labelled = {} if tabled else {row.recording: row for row in old}
        for row in (series.row for series in plan):
            if earlier := labelled.get(row.recording):
                row.subject, row.metadata = earlier.subject, with_facts_of(earlier, row.metadata)
            if same := unclaimed.pop(identity(row), None):
                row.stored, row.figures = same.stored, same.figures
        self._outdated = defaultdict(list)
        for row in unclaimed.values():
            self._outdated[row.recording].append(row)
        self.waiting = [
            series
            for series in plan
            if series.row.status == "ok"
            and series.row.stored is None
            and (refresh or series.row.recording not in self._outdated)
        ]

    def follow_cohort(self, location: Location) -> None:
        """A cohort store is the whole input, so what it lacks must go, or the run is refused."""
        lost = [*self._outdated, *{row.recording: 0 for row in self._others if row.status == "ok"}]
        if lost and not self._refresh:
            raise InputError(
                f"{location}: {len(lost)} of its recordings changed in this cohort or are not in "
                f"it ({', '.join(sorted(lost)[:5])}); choose another output, or, if this cohort is "
                "right, pass --refresh to follow it"
            )
        self._others = []

    def rows(self, table: SubjectTable | None) -> tuple[list[Row], list[Problem]]:
        """The next edition's rows, once the waiting ones are computed, and what went wrong."""
        rows = [series.row for series in self._plan]
        failed = [series.row for series in self.waiting if series.row.status != "ok"]
        failed += [s.row for s in self._plan if s.passed_over]
        problems = [Problem(row.recording, row.status, row.reason) for row in failed]
        unreplaced = {row.recording for row in rows if row.status == "failed"}
        for name, outdated in self._outdated.items():
            if self._refresh and name not in unreplaced:
                continue
            rows = [row for row in rows if row.recording != name or row.stored is not None]
            rows += outdated
            if name not in unreplaced:
                reason = (
                    f"{name}: it has changed; its old beats are kept, and --refresh replaces them"
                )
                problems.append(Problem(name, "failed", reason))
        if table:
            joined = table.join([as_entry(row) for row in self._others], quiet=True)
            for row, entry in zip(self._others, joined, strict=True):
                row.subject, row.metadata = entry.subject, entry.metadata
        return [*rows, *self._others], problems


def as_entry(row: Row) -> RecordingEntry:
    """A recording whose signals are gone. A table can still know it by name or subject."""
    source = f"{row.subject}/{row.recording.rpartition('/')[2]}.csv"
    return RecordingEntry(
        row.recording, row.subject, source, "", "", "", row.metadata, (), row.header
    )

"""Which of a store's series stay, which are replaced, and which are still to be computed."""

from collections import defaultdict

from bsdtw_dask.dataflow.planning import Planned
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, with_facts_of
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.snapshot import Snapshot


class Reconciler:
    """The stored series of some recordings beside the planned ones.

    Beats leave a store only with `refresh`.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        entries: list[RecordingEntry],
        plan: list[Planned],
        tabled: bool,
        refresh: bool,
    ) -> None:
        """`plan` is that of `entries`, and `tabled` says that a subject table has labelled it."""
        self._plan, self._refresh = plan, refresh
        planned_from = {entry.name: entry.fingerprint for entry in entries}
        old = snapshot.series.rows(recording=planned_from)
        unclaimed = {row.identity: row for row in old if row.status == "ok"}
        labelled = {} if tabled else {row.recording: row for row in old}
        for row in (one.row for one in plan):
            row.entry = planned_from[row.recording]
            if earlier := labelled.get(row.recording):
                row.subject, row.metadata = earlier.subject, with_facts_of(earlier, row.metadata)
            if (same := unclaimed.get(row.identity)) and same.units in (None, row.units):
                row.take_beats_of(unclaimed.pop(row.identity))
        self._places = {(r.recording, r.channel): r.arrival for r in old if r.status != "ok"}
        self.outdated = defaultdict(list)
        """By recording, the series whose samples are not the cohort's any more."""
        for row in unclaimed.values():
            self.outdated[row.recording].append(row)
        self.waiting = [
            one
            for one in plan
            if one.row.status == "ok"
            and not one.row.segments
            and (refresh or one.row.recording not in self.outdated)
        ]

    def rows(self) -> tuple[list[Series], list[Problem]]:
        """These recordings' series, once the waiting ones are computed, and what went wrong."""
        rows = [one.row for one in self._plan]
        failed = [one.row for one in self.waiting if one.row.status != "ok"]
        failed += [one.row for one in self._plan if one.passed_over]
        problems = [Problem(row.recording, row.status, row.reason) for row in failed]
        unreplaced = {row.recording for row in rows if row.status == "failed"}
        kept = {name: 0 for name in self.outdated if not self._refresh or name in unreplaced}
        rows = [r for r in rows if r.arrival is not None or r.recording not in kept]
        for name in kept:
            rows += self.outdated[name]
            if name not in unreplaced:
                reason = "it has changed; its old beats are kept, and --refresh replaces them"
                problems.append(Problem(name, "failed", f"{name}: {reason}"))
        for row in (row for row in rows if row.status != "ok"):  # failing again changes nothing
            row.arrival = self._places.get((row.recording, row.channel))
        return rows, problems


def as_entry(row: Series) -> RecordingEntry:
    """A recording whose signals are gone. A table can still know it by name or subject."""
    source = f"{row.subject}/{row.recording.rpartition('/')[2]}.csv"
    return RecordingEntry(
        row.recording, row.subject, source, "", "", "", row.metadata, (), row.header
    )

"""Which of a store's series stay, which are replaced, and which are still to be computed."""

from collections import defaultdict
from collections.abc import Collection

from bsdtw_dask.dataflow.planning import Planned
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, with_facts_of
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.snapshot import Snapshot


class Reconciler:
    """The stored series of some recordings beside the planned ones.

    Beats give way only to those of a series that has grown, or whose recording may be `replaced`.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        entries: list[RecordingEntry],
        plan: list[Planned],
        tabled: bool,
        replaced: Collection[str],
    ) -> None:
        """`plan` is that of `entries`, and `tabled` says that a subject table has labelled it."""
        self._plan = plan
        planned_from = {entry.name: entry.fingerprint for entry in entries}
        old = snapshot.series.rows(recording=planned_from)
        unclaimed = {row.identity: row for row in old if row.status == "ok"}
        labelled = {} if tabled else {row.recording: row for row in old}
        by_path = {entry.name for entry in entries if entry.fields}
        for row in (one.row for one in plan):
            row.entry = planned_from[row.recording]
            if (earlier := labelled.get(row.recording)) and row.recording not in by_path:
                row.subject, row.metadata = earlier.subject, with_facts_of(earlier, row.metadata)
            same = unclaimed.get(row.identity)
            if same and (same.units is None or (same.units, same.site) == (row.units, row.site)):
                row.take_beats_of(unclaimed.pop(row.identity))
        self._places = {(r.recording, r.channel): r.arrival for r in old if r.status != "ok"}
        self._outdated = defaultdict(list)
        """By recording, the series whose samples are not the cohort's any more."""
        for row in unclaimed.values():
            self._outdated[row.recording].append(row)
        succeeded = {row.identity[:-1]: row for row in unclaimed.values()}
        for one in plan:
            one.earlier = succeeded.get(one.row.identity[:-1])
        extended = {o.earlier.identity for o in plan if o.earlier and o.row.extends(o.earlier)}
        self.grown = {*self._outdated} - {name for name, *_ in unclaimed.keys() - extended}
        self.refused = {n for n in self._outdated if n not in self.grown and n not in replaced}
        """The recordings that have changed, and keep their old beats."""
        self.waiting = [
            one
            for one in plan
            if one.row.status == "ok"
            and not one.row.segments
            and one.row.recording not in self.refused
        ]

    def rows(self) -> tuple[list[Series], list[Problem]]:
        """These recordings' series, once the waiting ones are computed, and what went wrong."""
        rows = [one.row for one in self._plan]
        failed = [one.row for one in self.waiting if one.row.status != "ok"]
        failed += [one.row for one in self._plan if one.passed_over]
        problems = [Problem(row.recording, row.status, row.reason) for row in failed]
        unreplaced = {row.recording for row in rows if row.status == "failed"}
        kept = {name: 0 for name in self._outdated if name in self.refused or name in unreplaced}
        rows = [r for r in rows if r.arrival is not None or r.recording not in kept]
        for name in kept:
            rows += self._outdated[name]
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

"""What `remove` erases: some subjects, recordings or files, this once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bsdtw_dask.cohort.erasure.blanking import Blanks
from bsdtw_dask.cohort.erasure.erase import Doomed
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.spans import ALWAYS


@dataclass
class Removal:
    """A `Choice`, by names."""

    subjects: frozenset[str] = frozenset()
    recordings: frozenset[str] = frozenset()
    origins: frozenset[str] = frozenset()
    is_withdrawal: bool = False

    def __post_init__(self) -> None:
        self._met = set(self.subjects)
        """The subjects who lose anything."""

    def includes(self, subject: str) -> bool:
        """Whether all of someone's goes."""
        return subject in self.subjects

    def recordings_in(self, snapshot: Snapshot) -> set[str]:
        """Those that were named, and those of the subjects."""
        series = snapshot.series.select(["recording"], subject=self.subjects)["recording"]
        entries = snapshot.catalogue.select(["name"], subject=self.subjects)["name"]
        names = snapshot.recordings_among(self.recordings)
        self._met.update(snapshot.catalogue.select(["subject"], name=names)["subject"].to_pylist())
        return {*names, *series.to_pylist(), *entries.to_pylist()}

    def sources_in(self, snapshot: Snapshot, is_present: bool) -> list[Doomed]:
        """The files, what the subjects have claims on, and what the recordings are made of."""
        files = snapshot.sources.rows(origin=self.origins)
        doomed = [Doomed(source, [(0.0, ALWAYS)], is_whole_file=True) for source in files]
        claims = snapshot.claims.rows(subject=self.subjects)
        sources = {one.key: one for one in snapshot.sources.rows(origin={c.origin for c in claims})}
        doomed += [Doomed(sources[claim.key], [claim.span]) for claim in claims]
        recordings = snapshot.catalogue.rows(name=self.recordings_in(snapshot))
        return doomed + list(sources_of(snapshot, recordings))

    def note(self, doomed: Iterable[Doomed]) -> None:
        """Nothing is remembered."""

    def tidied(self, snapshot: Snapshot, is_present: bool, blanks: Blanks) -> Snapshot:
        """Without the admissions of those who have nothing left."""
        if not snapshot.admissions.names:
            return snapshot
        left = snapshot.claims.select(["subject"], subject=self._met)["subject"].to_pylist()
        gone = self._met - {*left}
        rows = (row for row in snapshot.admissions.rows() if row.subject not in gone)
        return snapshot.replace(admissions=snapshot.admissions.replaced(rows))


def sources_of(snapshot: Snapshot, recordings: Iterable[Recording]) -> Iterator[Doomed]:
    """The seconds that some recordings hold, with their copies; or the file that one stands for."""
    recordings = list(recordings)
    ids = {portion.source for recording in recordings for portion in recording.portions}
    by_id: dict[str, list[Doomed]] = {}
    for source in snapshot.sources.rows(id=ids):
        by_id.setdefault(source.id, []).append(Doomed(source, []))
    for recording in recordings:
        arrays = {*recording.arrays}
        for portion in recording.portions:
            for one in by_id.get(portion.source, ()):
                if one.source.probes or not arrays.isdisjoint(one.source.arrays):
                    yield one._replace(seconds=[portion.span])
    keys = {(one.origin, one.part) for one in recordings if one.status != "ok"}
    for source in snapshot.sources.rows(origin={origin for origin, _ in keys}):
        if source.key in keys:
            yield Doomed(source, [(0.0, ALWAYS)], is_whole_file=True)

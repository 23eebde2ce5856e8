"""What a user gave to be read, found and checked before any cluster is started."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bsdtw_dask.cohort.ownership import Arrangement, with_admissions, with_table
from bsdtw_dask.cohort.reading import NEEDS_BED, Reading
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import Source, discover
from bsdtw_dask.readers.layout import Layout
from bsdtw_dask.readers.overrides import matches, override_for, parse_overrides
from bsdtw_dask.readers.study.admissions import read_admissions
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import manifests
from bsdtw_dask.storage.lists import Admission, KnownHeader
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)


@dataclass
class Intake:
    """Sources, and how to read them. An option that is None is as the store remembers it."""

    sources: list[Source]
    reading: Reading
    subjects: SubjectTable | None = None
    refresh: bool = False
    layout: str | None = None
    join: bool | None = None
    admissions: tuple[Location, list[Admission]] | None = None
    headers: Sequence[KnownHeader] = ()
    """Those that were fetched, and that the store is to remember."""

    @classmethod
    def of(
        cls,
        inputs: Sequence[PathLike],
        selection: Selection,
        store: Location | None = None,
        *,
        fs: float | None = None,
        metadata: PathLike | None = None,
        key: str | None = None,
        refresh: bool = False,
        layout: str | None = None,
        join: bool | None = None,
        admissions: PathLike | None = None,
        files: Any = (),
    ) -> "Intake":
        """From what a user wrote. The `store` is only asked which headers it knows."""
        subjects, beds = (None if t is None else Location.of(t) for t in (metadata, admissions))
        reading = Reading(None if fs is None else check_rate(fs), selection)
        overrides = parse_overrides(files)
        layout = Layout(layout).pattern if layout else layout
        table = SubjectTable.read(subjects, key) if subjects else None
        admitted = (beds, read_admissions(beds)) if beds else None
        is_remote = any(Location.of(path).is_remote for path in inputs)
        known = _known_headers(store) if store and is_remote else {}
        sources = discover(inputs, filter(None, [subjects, beds]), headers := dict(known))
        fetched = [headers[name] for name in sorted(headers.keys() - known.keys())]
        for override in overrides:
            if not any(matches(override, source.file) for source in sources):
                logger.warning("no file matches %r, which the settings name", override["match"])
        if overrides:
            sources = [
                dataclasses.replace(s, stated=override_for(s.file, overrides)) for s in sources
            ]
        return cls(sources, reading, table, refresh, layout, join, admitted, fetched)

    def kept_in(self, snapshot: Snapshot) -> Snapshot:
        """A snapshot that remembers these options and tables."""
        file, rows = self.admissions or (None, None)
        given = {
            "layout": self.layout,
            "join": self.join,
            "admissions": file and fingerprint(file.url),
        }
        stated: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        arrangement = dataclasses.replace(Arrangement.of(snapshot), **stated)
        if arrangement.admissions:
            fields = Layout(arrangement.layout).names if arrangement.layout else []
            if "subject" in fields:
                raise InputError(NEEDS_BED)
            if rows is None and not snapshot.admissions.names:
                raise InputError(
                    f"{snapshot.location}: it has lost its admissions; give --admissions"
                )
        snapshot = arrangement.kept_in(
            snapshot.replace(headers=snapshot.headers.changed(self.headers))
        )
        snapshot = with_table(snapshot, self.subjects) if self.subjects else snapshot
        return with_admissions(snapshot, rows) if rows else snapshot


def _known_headers(store: Location) -> dict[str, KnownHeader]:
    """They only save requests, so whatever is wrong with the store is left for the run to say."""
    try:
        manifest = manifests.latest(store)
        return {one.header: one for one in manifest.open(store).headers.rows()} if manifest else {}
    except (InputError, OSError):
        return {}

"""What a store lists of some recordings, as Arrow rows, and the jobs that tasks make of them."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from bsdtw_dask.dataflow.job import Job, SeriesJob
from bsdtw_dask.storage.catalogue.recordings import RECORDING_ROWS, Recording
from bsdtw_dask.storage.edit_log import EDIT_ROWS
from bsdtw_dask.storage.pages import where
from bsdtw_dask.storage.parts import SLICE_ROWS
from bsdtw_dask.storage.records import cells_of
from bsdtw_dask.storage.series import SERIES_ROWS, keys_of
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import Snapshot, StoredTable


class Listed(NamedTuple):
    """One recording."""

    job: Job
    """With its series as they are stored."""
    entry: Recording | None
    entry_key: str
    """The entry's fingerprint in the catalogue."""


class StoredRows(NamedTuple):
    """The command selects them without decoding any."""

    recordings: Sequence[str]
    method: str
    entries: Any
    series: Any
    edits: Any
    slices: dict[str, Any]

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        signals: SignalStore | None,
        tables: Mapping[str, StoredTable],
        recordings: Sequence[str],
        without: Collection[str] = (),
    ) -> "StoredRows":
        """Of some recordings, with their slices in some tables, and `without` some fields."""
        names = pa.array(recordings, pa.string())
        catalogue = (signals or snapshot).catalogue
        fields = [name for name in SERIES_ROWS.schema.names if name not in without]
        keys = keys_of(series := snapshot.series.select(fields, recording=names))
        return cls(
            recordings,
            snapshot.attributes["settings"]["method"],
            catalogue.select(name=names),
            series,
            snapshot.edits.select(recording=names),
            {name: table.slices.select(key=keys) for name, table in tables.items()},
        )

    def only(self, recordings: Sequence[str]) -> "StoredRows":
        """Those of fewer recordings."""
        names = pa.array(recordings, pa.string())
        keys = keys_of(series := where(self.series, "recording", names))
        return self._replace(
            recordings=recordings,
            entries=where(self.entries, "name", names),
            series=series,
            edits=where(self.edits, "recording", names),
            slices={name: where(slices, "key", keys) for name, slices in self.slices.items()},
        )

    def decoded(self) -> Iterator[Listed]:
        """Each recording, in order."""
        entries = {row["name"]: row for row in cells_of(self.entries)}
        cells, edits = defaultdict(list), defaultdict(list)
        for row in cells_of(self.series):
            cells[row["recording"]].append(row)
        for edit in sorted(EDIT_ROWS.records(self.edits), key=lambda edit: edit.number):
            edits[edit.recording].append(edit)
        slices = {
            n: {s.key: s for s in SLICE_ROWS.records(rows)} for n, rows in self.slices.items()
        }
        for name in self.recordings:
            rows = list(map(SERIES_ROWS.decode, cells[name]))
            keys = [key for row in rows for key in row.keys]
            own = {
                table: {k: every[k] for k in keys if k in every} for table, every in slices.items()
            }
            job = Job(name, self.method, list(map(SeriesJob, rows)), edits[name], own, cells[name])
            if listed := entries.get(name):
                yield Listed(job, RECORDING_ROWS.decode(listed), listed["fingerprint"])
            else:
                yield Listed(job, None, "")

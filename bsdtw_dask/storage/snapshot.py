"""A snapshot: all that a store holds after one commit, as lists of what lies in which file."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue import RecordingEntry, fingerprint
from bsdtw_dask.storage.edit_log import EDIT_ROWS, Edit
from bsdtw_dask.storage.files import CATALOGUE, INNER_COHORT, SIGNALS, SNAPSHOTS
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.pages import Pages, RowType
from bsdtw_dask.storage.parts import BEATS, SLICE_ROWS, Parts, Slice
from bsdtw_dask.storage.root import COHORT
from bsdtw_dask.storage.series import SERIES_ROWS, Series


def _encode_entry(entry: RecordingEntry) -> dict[str, Any]:
    """The entry as JSON, beside what it is looked up by."""
    row: dict[str, Any] = {n: getattr(entry, n) for n in ("name", "stem", "subject", "stamp")}
    row |= {"status": entry.status, "origin": fingerprint(entry.source), "content": entry.content}
    row |= {"arrays": [channel.array for channel in entry.channels]}
    return row | {"fingerprint": entry.fingerprint, "entry": json.dumps(entry.to_json())}


def _decode_entry(row: dict[str, Any]) -> RecordingEntry:
    return RecordingEntry.from_json(json.loads(row["entry"]))


def _encode_subject(row: list[Any]) -> dict[str, Any]:
    return {"key": row[0], "row": json.dumps(row)}


def _decode_subject(row: dict[str, Any]) -> Any:
    return json.loads(row["row"])


_TEXTS = ("name", "stem", "subject", "stamp", "status", "origin", "content", "fingerprint", "entry")
_ENTRY = pa.schema(dict.fromkeys(_TEXTS, pa.string()) | {"arrays": pa.list_(pa.string())})
ENTRY_ROWS = RowType(_ENTRY, _encode_entry, _decode_entry)
_SUBJECT = pa.schema({"key": pa.string(), "row": pa.string()})
SUBJECT_ROWS = RowType(_SUBJECT, _encode_subject, _decode_subject)


class Table(NamedTuple):
    """A value, or several, for each beat."""

    parts: Parts
    slices: Pages[Slice]

    @classmethod
    def of(cls, store: Location, name: str, definition: dict[str, Any], pages: Any = ()) -> "Table":
        """Without `pages`, it is empty."""
        return cls(Parts(store, name, definition), Pages(store / SNAPSHOTS, SLICE_ROWS, pages))

    def changed(self, put: Any = (), drop: Any = ()) -> "Table":
        """With other slices, as for `Pages.changed`."""
        return self._replace(slices=self.slices.changed(put, drop))


@dataclass(frozen=True)
class Snapshot:
    """It is never altered: a change makes another. A cohort store has no series and no beats."""

    location: Location
    kind: str
    attributes: dict[str, Any]
    """How the beats were found, and where the signals are."""
    catalogue: Pages[RecordingEntry]
    subjects: Pages[Any]
    """The rows of the subject table in force; without pages if there is none."""
    series: Pages[Series]
    edits: Pages[Edit]
    tables: dict[str, Table]
    away: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The pages of a folder of signals that is gone. It may be put back until there is another."""

    @classmethod
    def of(cls, location: Location, kind: str, document: dict[str, Any]) -> "Snapshot":
        """From what `document` returned. A list that is left out is empty."""
        attributes, lists = document.get("attributes", {}), location / SNAPSHOTS
        catalogue = _cohort(location, kind) / CATALOGUE
        subjects = (
            lists if attributes.get("cohort", [INNER_COHORT]) != [INNER_COHORT] else catalogue
        )
        tables = document.get("tables", [[BEATS, {}, []]])
        return cls(
            location,
            kind,
            attributes,
            Pages(catalogue, ENTRY_ROWS, document.get("catalogue", ())),
            Pages(subjects, SUBJECT_ROWS, document.get("subjects", ())),
            Pages(lists, SERIES_ROWS, document.get("series", ())),
            Pages(lists, EDIT_ROWS, document.get("edits", ())),
            {name: Table.of(location, name, *more) for name, *more in tables},
        )

    @property
    def document(self) -> dict[str, Any]:
        """The content of its file."""
        tables = [[name, t.parts.definition, t.slices.names] for name, t in self.tables.items()]
        lists = {name: pages.names for name, pages in self.lists.items()}
        lists |= {} if self.catalogue.names else self.away
        return {"attributes": self.attributes, **lists, "tables": tables}

    @property
    def lists(self) -> dict[str, Pages[Any]]:
        """All but those of the tables."""
        return {name: getattr(self, name) for name in ("catalogue", "subjects", "series", "edits")}

    @property
    def recordings(self) -> set[str]:
        """The names of all, with those that failed."""
        return {*self.series.column("recording"), *self.catalogue.column("name")}

    @property
    def cohort(self) -> Location:
        """Where the store keeps signals of its own."""
        return _cohort(self.location, self.kind)

    @property
    def has_inner_cohort(self) -> bool:
        """Whether these are results that were run on files, and not on a cohort store."""
        return self.attributes.get("cohort") == [INNER_COHORT]

    def replace(self, **changes: Any) -> "Snapshot":
        """With other lists or attributes."""
        return dataclasses.replace(self, **changes)

    def with_tables(self, *tables: Table) -> "Snapshot":
        """With these in place of any of their names."""
        return self.replace(tables=self.tables | {table.parts.table: table for table in tables})

    def saved(self, generation: int) -> "Snapshot":
        """With every page in a file."""
        tables = {
            name: Table.of(self.location, name, table.parts.definition)._replace(
                slices=table.slices.saved(generation)
            )
            for name, table in self.tables.items()
        }
        return self.replace(
            tables=tables, **{n: p.saved(generation) for n, p in self.lists.items()}
        )

    def without_deleted_cohort(self) -> "Snapshot":
        """Users may move or delete the folder of signals. If some is left, a loss is damage."""
        names = self.catalogue.names
        if not self.has_inner_cohort or not names or (self.catalogue.folder / names[0]).exists():
            return self
        newest = max(files.generation_of(name) or 0 for name in names)
        left = [
            name for folder in (CATALOGUE, SIGNALS) for name in (self.cohort / folder).children()
        ]
        if any((files.generation_of(name) or newest + 1) <= newest for name in left):
            return self
        empty, away = Snapshot.of(self.location, self.kind, {}), {"catalogue": names}
        away["subjects"] = self.subjects.names
        return self.replace(catalogue=empty.catalogue, subjects=empty.subjects, away=away)


def _cohort(location: Location, kind: str) -> Location:
    return location if kind == COHORT else location / INNER_COHORT

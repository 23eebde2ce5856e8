"""A snapshot: all that a store holds after one commit, as lists of what lies in which file."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.io.location import Location
from bsdtw_dask.names import TABLES
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry
from bsdtw_dask.storage.edit_log import EDIT_ROWS, Edit
from bsdtw_dask.storage.files import CATALOGUE, INNER_COHORT, SIGNALS, SNAPSHOTS
from bsdtw_dask.storage.lists import (
    ADMISSION_ROWS,
    ENTRY_ROWS,
    HEADER_ROWS,
    SOURCE_ROWS,
    SUBJECT_ROWS,
    Admission,
    KnownHeader,
)
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.parts import BEATS, SLICE_ROWS, Parts, Slice
from bsdtw_dask.storage.root import COHORT
from bsdtw_dask.storage.series import SERIES_ROWS, Series
from bsdtw_dask.storage.withdrawals import WITHDRAWN_ROWS, Withdrawn

WITH_SIGNALS = ("catalogue", "sources", "subjects", "admissions", "headers")
"""The lists that lie in the folder of signals, and go with it."""
OWN_ATTRIBUTES = ("zarr_view", "arrangement")
"""What a store remembers for later runs, and does not show."""


def present_names(stored: Collection[str]) -> dict[str, str]:
    """What stored tables are called. A user's gets `my_` if we have since taken its name."""
    names = {name: name for name in stored}
    for name in (name for name in stored if name in TABLES and name != BEATS):
        while names[name] in stored:
            names[name] = f"my_{names[name]}"
    return names


class StoredTable(NamedTuple):
    """The beats, or a table that was computed from them: its parts, and what lies where in them."""

    parts: Parts
    slices: Pages[Slice]

    @classmethod
    def of(
        cls, store: Location, name: str, definition: dict[str, Any], pages: Any = ()
    ) -> "StoredTable":
        """Without `pages`, it is empty."""
        return cls(Parts(store, name, definition), Pages(store / SNAPSHOTS, SLICE_ROWS, pages))

    def changed(self, put: Any = (), drop: Any = ()) -> "StoredTable":
        """With other slices, as for `Pages.changed`."""
        return self._replace(slices=self.slices.changed(put, drop))

    def without(self, **among: Any) -> "StoredTable":
        """Without the slices that `Pages.select` finds, so that a planner wants them again."""
        return self._replace(
            slices=self.slices.without(self.slices.select(["key"], **among)["key"])
        )


@dataclass(frozen=True)
class Snapshot:
    """It is never altered: a change makes another. A cohort store has no series and no beats."""

    location: Location
    kind: str
    attributes: dict[str, Any]
    """How the beats were found, and where the signals are."""
    catalogue: Pages[RecordingEntry]
    sources: Pages[RecordingEntry]
    """What was read from files that are no recordings themselves, but are joined or cut."""
    subjects: Pages[Any]
    """The rows of the subject table in force; without pages if there is none."""
    admissions: Pages[Admission]
    headers: Pages[KnownHeader]
    withdrawn: Pages[Withdrawn]
    series: Pages[Series]
    edits: Pages[Edit]
    tables: dict[str, StoredTable]
    away: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The pages of a folder of signals that is gone. It may be put back until there is another."""

    @classmethod
    def of(cls, location: Location, kind: str, document: dict[str, Any]) -> "Snapshot":
        """From what `document` returned. A list that is left out is empty."""
        attributes = document.get("attributes", {})
        lists = location / SNAPSHOTS
        catalogue = _cohort(location, kind) / CATALOGUE
        subjects = (
            lists if attributes.get("cohort", [INNER_COHORT]) != [INNER_COHORT] else catalogue
        )
        tables = document.get("tables", [[BEATS, {}, []]])
        names = present_names([name for name, *_ in tables])
        return cls(
            location,
            kind,
            attributes,
            Pages(catalogue, ENTRY_ROWS, document.get("catalogue", ())),
            Pages(catalogue, SOURCE_ROWS, document.get("sources", ())),
            Pages(subjects, SUBJECT_ROWS, document.get("subjects", ())),
            Pages(catalogue, ADMISSION_ROWS, document.get("admissions", ())),
            Pages(catalogue, HEADER_ROWS, document.get("headers", ())),
            Pages(lists, WITHDRAWN_ROWS, document.get("withdrawn", ())),
            Pages(lists, SERIES_ROWS, document.get("series", ())),
            Pages(lists, EDIT_ROWS, document.get("edits", ())),
            {names[name]: StoredTable.of(location, names[name], *more) for name, *more in tables},
        )

    @property
    def document(self) -> dict[str, Any]:
        """The content of its file."""
        tables = [[name, t.parts.definition, t.slices.names] for name, t in self.tables.items()]
        lists = {name: pages.names for name, pages in self.lists.items()}
        lists |= {} if self.has_signals else self.away
        return {"attributes": self.attributes, **lists, "tables": tables}

    @property
    def lists(self) -> dict[str, Pages[Any]]:
        """All but those of the tables."""
        return {
            name: getattr(self, name) for name in (*WITH_SIGNALS, "withdrawn", "series", "edits")
        }

    @property
    def shown_attributes(self) -> dict[str, Any]:
        """Those that a dataset has."""
        return {n: value for n, value in self.attributes.items() if n not in OWN_ATTRIBUTES}

    @property
    def has_signals(self) -> bool:
        """Whether it lists any that it has read."""
        return bool(self.catalogue.names or self.sources.names)

    def entries(self, **among: Any) -> list[RecordingEntry]:
        """As `Pages.rows`, of the catalogue and the sources together."""
        return self.catalogue.rows(**among) + self.sources.rows(**among)

    def with_arrays(self, copies: Mapping[str, ChannelEntry]) -> "Snapshot":
        """With other arrays in place of those that `copies` has, wherever they are used."""
        lists = {"catalogue": self.catalogue, "sources": self.sources}
        return self.replace(
            **{
                name: pages.changed(one.with_arrays(copies) for one in pages.rows(arrays=copies))
                for name, pages in lists.items()
            }
        )

    @property
    def recordings(self) -> set[str]:
        """The names of all, with those that failed."""
        return set(self.recording_names.to_pylist())

    def recordings_among(self, names: Collection[str]) -> set[str]:
        """Those of some names that it has."""
        series = self.series.select(["recording"], recording=names)["recording"]
        return {
            *series.to_pylist(),
            *self.catalogue.select(["name"], name=names)["name"].to_pylist(),
        }

    @property
    def recording_names(self) -> Any:
        """The same names, as an Arrow array."""
        columns = self.series.columns("recording")[0], self.catalogue.columns("name")[0]
        return pc.unique(pa.chunked_array([*columns[0].chunks, *columns[1].chunks], pa.string()))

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

    def with_tables(self, *tables: StoredTable) -> "Snapshot":
        """With these in place of any of their names."""
        return self.replace(tables=self.tables | {table.parts.table: table for table in tables})

    def table(self, name: str, definition: dict[str, Any]) -> StoredTable:
        """The table of that name; an empty one if there is none with this definition."""
        stored = self.tables.get(name)
        if stored and stored.parts.definition == definition:
            return stored
        return StoredTable.of(self.location, name, definition)

    def saved(self, generation: int) -> "Snapshot":
        """With every page in a file."""
        tables = {
            name: StoredTable.of(self.location, name, table.parts.definition)._replace(
                slices=table.slices.saved(generation)
            )
            for name, table in self.tables.items()
        }
        return self.replace(
            tables=tables, **{n: p.saved(generation) for n, p in self.lists.items()}
        )

    def without_deleted_cohort(self) -> "Snapshot":
        """Users may move or delete the folder of signals. If some is left, a loss is damage."""
        names = self.catalogue.names or self.sources.names
        if not self.has_inner_cohort or not names or (self.catalogue.folder / names[0]).exists():
            return self
        newest = max(files.generation_of(name) or 0 for name in names)
        left = [
            name for folder in (CATALOGUE, SIGNALS) for name in (self.cohort / folder).children()
        ]
        if any((files.generation_of(name) or newest + 1) <= newest for name in left):
            return self
        empty = Snapshot.of(self.location, self.kind, {}).lists
        away = {name: self.lists[name].names for name in WITH_SIGNALS}
        return self.replace(away=away, **{name: empty[name] for name in WITH_SIGNALS})


def joined_libraries(some: Iterable[dict[str, str]]) -> dict[str, str]:
    """The versions that found a store's beats. One that grows may have seen several."""
    seen: dict[str, dict[str, None]] = {}
    for name, versions in (pair for libraries in some for pair in libraries.items()):
        seen.setdefault(name, {}).update(dict.fromkeys(versions.split()))
    return {name: " ".join(versions) for name, versions in seen.items()}


def _cohort(location: Location, kind: str) -> Location:
    return location if kind == COHORT else location / INNER_COHORT

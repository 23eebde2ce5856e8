"""A snapshot: all that a store holds after one commit, as lists of what lies in which file."""

import dataclasses
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.io.location import Location
from bsdtw_dask.names import TABLES
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue.channels import Copies, StoredArray
from bsdtw_dask.storage.catalogue.earlier_formats import Format3
from bsdtw_dask.storage.catalogue.recordings import RECORDING_ROWS, Recording
from bsdtw_dask.storage.catalogue.rules import (
    ADMISSION_ROWS,
    HEADER_ROWS,
    SUBJECT_ROWS,
    Admission,
    KnownHeader,
    SubjectRow,
)
from bsdtw_dask.storage.catalogue.sources import CLAIM_ROWS, SOURCE_ROWS, Claim, Source
from bsdtw_dask.storage.catalogue.withdrawals import WITHDRAWN_ROWS, Withdrawn
from bsdtw_dask.storage.edit_log import EDIT_ROWS, Edit
from bsdtw_dask.storage.files import CATALOGUE, INNER_COHORT, SIGNALS, SNAPSHOTS
from bsdtw_dask.storage.pages import ConvertedPages, Pages
from bsdtw_dask.storage.parts import BEATS, SLICE_ROWS, Parts, Slice
from bsdtw_dask.storage.root import COHORT
from bsdtw_dask.storage.series import SERIES_ROWS, Series

WITH_SIGNALS = ("catalogue", "sources", "claims", "subjects", "admissions", "headers")
"""The lists that lie in the folder of signals, and go with it."""
OWN_ATTRIBUTES = ("zarr_view", "arrangement", "merged", "last_edit")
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
    catalogue: Pages[Recording]
    sources: Pages[Source]
    claims: Pages[Claim]
    """These and the catalogue follow from the sources, and from the rules in the next lists."""
    subjects: Pages[SubjectRow]
    """The rows of the subject table in force; without pages if there is none."""
    admissions: Pages[Admission]
    headers: Pages[KnownHeader]
    withdrawn: Pages[Withdrawn]
    series: Pages[Series]
    edits: Pages[Edit]
    waiting: Pages[Edit]
    """The edits of samples that are in no recording at present."""
    tables: dict[str, StoredTable]
    away: dict[str, list[str] | None] = dataclasses.field(default_factory=dict)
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
            *_catalogue(catalogue, document),
            Pages(subjects, SUBJECT_ROWS, document.get("subjects", ())),
            Pages(catalogue, ADMISSION_ROWS, document.get("admissions", ())),
            Pages(catalogue, HEADER_ROWS, document.get("headers", ())),
            Pages(lists, WITHDRAWN_ROWS, document.get("withdrawn", ())),
            Pages(lists, SERIES_ROWS, document.get("series", ())),
            Pages(lists, EDIT_ROWS, document.get("edits", ())),
            Pages(lists, EDIT_ROWS, document.get("waiting", ())),
            {names[name]: StoredTable.of(location, names[name], *more) for name, *more in tables},
        )

    @property
    def document(self) -> dict[str, Any]:
        """The content of its file."""
        tables = [[name, t.parts.definition, t.slices.names] for name, t in self.tables.items()]
        lists: dict[str, Any] = {name: pages.names for name, pages in self.lists.items()}
        lists |= {} if self.has_signals else self.away
        return {"attributes": self.attributes, **lists, "tables": tables}

    @property
    def lists(self) -> dict[str, Pages[Any]]:
        """All but those of the tables."""
        names = (*WITH_SIGNALS, "withdrawn", "series", "edits", "waiting")
        return {name: getattr(self, name) for name in names}

    @property
    def shown_attributes(self) -> dict[str, Any]:
        """Those that a dataset has."""
        return {n: value for n, value in self.attributes.items() if n not in OWN_ATTRIBUTES}

    @property
    def last_edit(self) -> int:
        """The highest number that an edit has had, also one that is gone."""
        numbers = [*self.edits.column("number"), *self.waiting.column("number")]
        return max([self.attributes.get("last_edit", 0), *numbers])

    @property
    def has_signals(self) -> bool:
        """Whether it lists any that it has read."""
        return bool(self.catalogue.names or self.sources.names)

    @property
    def is_converted(self) -> bool:
        """Whether its sources are still in the pages of format 3."""
        return isinstance(self.sources, ConvertedPages)

    def arrays(self, names: Collection[str]) -> dict[str, StoredArray]:
        """Those of its arrays that have these names, or that lie in packs with them."""
        arrays = (array for source in self.sources.rows(arrays=names) for array in source.arrays)
        return {one.array: one for one in arrays if one.array in names or one.folder in names}

    def with_arrays(self, copies: Copies) -> "Snapshot":
        """With other arrays in place of those that `copies` has, wherever they are used."""
        lists: dict[str, Pages[Any]] = {"catalogue": self.catalogue, "sources": self.sources}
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
        away: dict[str, Any] = {name: self.lists[name].names for name in WITH_SIGNALS}
        away |= {"claims": None} if self.is_converted else {}
        return self.replace(away=away, **{name: empty[name] for name in WITH_SIGNALS})


def joined_libraries(some: Iterable[dict[str, str]]) -> dict[str, str]:
    """The versions that found a store's beats. One that grows may have seen several."""
    seen: dict[str, dict[str, None]] = {}
    for name, versions in (pair for libraries in some for pair in libraries.items()):
        seen.setdefault(name, {}).update(dict.fromkeys(versions.split()))
    return {name: " ".join(versions) for name, versions in seen.items()}


def _catalogue(
    folder: Location, document: dict[str, Any]
) -> tuple[Pages[Recording], Pages[Source], Pages[Claim]]:
    """Format 3 has no claims."""
    recordings, sources = document.get("catalogue", ()), document.get("sources", ())
    if (claims := document.get("claims")) is None and (recordings or sources):
        rows = Format3(folder, recordings, sources).rows
        return (
            ConvertedPages(folder, RECORDING_ROWS, recordings, partial(rows, "catalogue")),
            ConvertedPages(folder, SOURCE_ROWS, sources, partial(rows, "sources")),
            ConvertedPages(folder, CLAIM_ROWS, (), partial(rows, "claims")),
        )
    return (
        Pages(folder, RECORDING_ROWS, recordings),
        Pages(folder, SOURCE_ROWS, sources),
        Pages(folder, CLAIM_ROWS, claims or ()),
    )


def _cohort(location: Location, kind: str) -> Location:
    return location if kind == COHORT else location / INNER_COHORT

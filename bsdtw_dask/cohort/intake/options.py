"""What a user gave to be read, found and checked before any cluster is started."""

import dataclasses
import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.rules import RULES_VERSION, Arrangement
from bsdtw_dask.cohort.intake import objects
from bsdtw_dask.cohort.intake.input_files import InputFiles, file_rows
from bsdtw_dask.cohort.intake.jobs import Reading
from bsdtw_dask.cohort.intake.objects import InMemory
from bsdtw_dask.cohort.intake.reading import NEEDS_BED
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import (
    Found,
    InputFile,
    folder_sources,
    nothing_found,
    sources_among,
)
from bsdtw_dask.readers.layout import Layout
from bsdtw_dask.readers.listing import Listing, Share
from bsdtw_dask.readers.overrides import (
    Override,
    ReadOptions,
    matches,
    override_for,
    parse_overrides,
)
from bsdtw_dask.readers.recording import DATE_ORDERS
from bsdtw_dask.readers.study.admissions import read_admissions
from bsdtw_dask.readers.study.spreadsheets import Sheet, TableLike, table_at
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.readers.timing.zones import zone_named
from bsdtw_dask.storage import manifests
from bsdtw_dask.storage.catalogue.rules import Admission, KnownHeader
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.snapshot import Snapshot

if TYPE_CHECKING:
    from bsdtw_dask.readers.arrays.presenting import Labelled

logger = logging.getLogger(__name__)


SHARE_FILES, MOST_SHARES = 2048, 32
"""A task looks at so many files, or more: each is sent the names in its folders."""
SMALL_FILES, SMALL_BYTES = 64, 2**22
Inputs: TypeAlias = "Sequence[PathLike] | Sequence[InMemory] | Labelled"


class Admissions(NamedTuple):
    """A table that was given."""

    file: Sheet
    rows: list[Admission]


@dataclass
class Intake:
    """Files, and how to read them. An option that is None is as the store remembers it."""

    listing: Listing
    finder: "_Finder"
    subjects: SubjectTable | None = None
    refresh: bool = False
    layout: str | None = None
    join: bool | None = None
    admissions: Admissions | None = None
    timezone: str | None = None
    date_order: str | None = None
    in_memory: list[InputFile] = dataclasses.field(default_factory=list)
    """What stands for the inputs that are no files."""
    headers: list[KnownHeader] = dataclasses.field(default_factory=list)
    """Those that were fetched for the `files`, and that the store is to remember."""

    @classmethod
    def of(
        cls,
        inputs: "Inputs",
        selection: Selection,
        store: Location | None = None,
        *,
        fs: float | None = None,
        metadata: "TableLike | None" = None,
        key: str | None = None,
        refresh: bool = False,
        layout: str | None = None,
        join: bool | None = None,
        admissions: "TableLike | None" = None,
        timezone: str | None = None,
        date_order: str | None = None,
        files: Any = (),
        rows: str | None = None,
        in_place: bool = False,
        finds_twins: bool = True,
    ) -> "Intake":
        """From what a user wrote. The `store` is only asked what bears on finding the files."""
        subjects, beds = (None if t is None else table_at(t) for t in (metadata, admissions))
        fs = None if fs is None else check_rate(fs)
        overrides = (
            *parse_overrides([{"match": "*", "rows": rows}] if rows else []),
            *parse_overrides(files),
        )
        layout = Layout(layout).pattern if layout else layout
        timezone = zone_named(timezone) if timezone else timezone
        stored = _peeked(store)
        order = Arrangement.of(stored).date_order if stored else ""
        if date_order is not None:
            order = date_order = _checked_order(date_order)

        def stated(sheet: Sheet) -> ReadOptions:
            return ReadOptions(
                stated={"date_order": order} | override_for(Location(sheet.url), overrides)
            )

        table = SubjectTable.read(subjects, key, stated(subjects)) if subjects else None
        admitted = Admissions(beds, read_admissions(beds, stated(beds))) if beds else None
        in_memory = _in_memory(inputs, fs, overrides, in_place)
        listing = Listing([] if in_memory else inputs)  # type: ignore[arg-type]
        for array in listing.stores if store else ():
            if f"{store}/".startswith(f"{array}/"):
                raise InputError(f"{store}: it lies in the input {array}; choose another output")
        openers = {one.file.file.url: one.open for one in in_memory}
        reading = Reading(fs, selection, in_place, finds_twins, openers)
        known = stored.headers if stored and any(f.is_remote for f in listing.inputs) else None
        tables = {one for one in (subjects, beds) if isinstance(one, Location)}
        finder = _Finder(reading, overrides, order, tables, known)
        arranging = layout, join, admitted, timezone, date_order
        return cls(listing, finder, table, refresh, *arranging, [one.file for one in in_memory])

    @property
    def reading(self) -> Reading:
        """How its sources are read."""
        return self.finder.reading

    @cached_property
    def files(self) -> InputFiles:
        """Tasks find them among the listed files. Each has the stamp that a store knows it by."""
        size = max(SHARE_FILES, len(self.listing) // MOST_SHARES + 1)
        shares = [[share] for share in self.listing.shares(size)]
        others = [*folder_sources(self.listing), *self.in_memory]
        found = [self.finder.as_rows(Found(others, set(), []))]
        found += execution.run_in_order("Finding recordings", self.finder.find, shares)
        self.headers = [header for one in found for header in one.headers]
        passed_over = (file for one in found for file in one.passed_over)
        if not (sources := InputFiles.of((one.sources for one in found), passed_over)):
            raise nothing_found(self.listing)
        for override in self.finder.overrides:
            if not any(matches(override, Location(url)) for url in sources):
                logger.warning("no file matches %r, which the settings name", override["match"])
        return sources

    def with_all_waveforms(self) -> "Intake":
        """One that keeps the channels which are no pulses too, as `ingest` does."""
        selection = dataclasses.replace(self.reading.selection, pulses_only=False)
        reading = dataclasses.replace(self.reading, selection=selection)
        return dataclasses.replace(self, finder=self.finder._replace(reading=reading))

    def take_files(self) -> InputFiles:
        """Its files, for the last time, so that their memory serves the rest of the run."""
        sources = self.files
        del self.files, self.listing
        return sources

    @property
    def is_small(self) -> bool:
        """Whether it is one source, which is done before worker processes could start."""
        is_few = len(self.listing) <= SMALL_FILES
        return is_few and len(self.files) == 1 and next(self.files.decoded()).size < SMALL_BYTES

    def arrangement_of(self, snapshot: Snapshot) -> Arrangement:
        """That of a store, with the options that were given in place of its own."""
        given = {
            "layout": self.layout,
            "join": self.join,
            "admissions": self.admissions and fingerprint(self.admissions.file.url),
            "timezone": self.timezone,
            "date_order": self.date_order,
        }
        stated: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        arrangement = dataclasses.replace(Arrangement.of(snapshot), version=RULES_VERSION, **stated)
        if arrangement.admissions:
            if arrangement.layout and "subject" in Layout(arrangement.layout).names:
                raise InputError(NEEDS_BED)
            if not (self.admissions or snapshot.admissions.names):
                raise InputError(
                    f"{snapshot.location}: it has lost its admissions; give --admissions"
                )
        return arrangement


class _FoundRows(NamedTuple):
    """As `Found`, with the sources as an Arrow table."""

    sources: Any
    passed_over: set[Location]
    headers: list[KnownHeader]


class _Finder(NamedTuple):
    """What a task needs to find the sources among some files."""

    reading: Reading
    overrides: tuple[Override, ...]
    date_order: str
    tables: set[Location]
    known: Pages[KnownHeader] | None
    """The headers that the store remembers."""

    def find(self, shares: list[Share]) -> _FoundRows:
        """Those headers only save requests, so it does without them if they cannot be read."""
        (share,), known = shares, {}
        with suppress(InputError, OSError):
            known = {one.header: one for one in self.known.rows()} if self.known else {}
        return self.as_rows(sources_among(share, self.tables, known))

    def as_rows(self, found: Found) -> _FoundRows:
        """With what the settings state of each source, and with the options in its stamp."""
        sources = []
        for source in found.sources:
            stated = {"date_order": self.date_order} if self.date_order else {}
            source = replace(source, stated=stated | override_for(source.file, self.overrides))
            origin = fingerprint(source.file.url)
            sources.append(replace(source, stamp=self.reading.stamp(source), origin=origin))
        return _FoundRows(file_rows(sources), found.passed_over, found.headers)


def _in_memory(
    inputs: Inputs, fs: float | None, overrides: Sequence[Override], in_place: bool
) -> list[InMemory]:
    if isinstance(inputs, Sequence):
        return [one for one in inputs if isinstance(one, InMemory)]
    stated = override_for(objects.ROOT, overrides)
    return objects.inputs_in(inputs, ReadOptions(stated.get("fs", fs), stated), in_place)


def inputs_of(given: Any) -> Inputs:
    """From a path, several, or one of xarray's objects."""
    if isinstance(given, str | os.PathLike):
        return [given]
    if hasattr(given, "dims"):
        return given
    paths = list(given) if isinstance(given, Iterable) and not hasattr(given, "shape") else [given]
    if not all(isinstance(one, str | os.PathLike) for one in paths):
        raise InputError(
            f"the input must be paths or one of xarray's objects, not {type(given).__name__}; for "
            "one signal, use detect"
        )
    return paths


def _peeked(store: Location | None) -> Snapshot | None:
    """Whatever is wrong with the store is left for the run to say."""
    try:
        manifest = manifests.latest(store) if store else None
        return manifest.open(store) if store and manifest else None
    except (InputError, OSError):
        return None


def _checked_order(order: str) -> str:
    if order.lower() not in ("", *DATE_ORDERS):
        raise unknown_name_error("order", order, DATE_ORDERS, "--date-order")
    return order.lower()

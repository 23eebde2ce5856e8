"""Which of the listed files are sources, and which only belong to one."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.formats.registry import READERS, plugin_readers, split_name
from bsdtw_dask.readers.formats.wfdb_header import HeaderReferences, header_references
from bsdtw_dask.readers.listing import CHANGE_MARKS, Info, Listing, Share
from bsdtw_dask.readers.neighbours import PULSE_WORD, Neighbours
from bsdtw_dask.readers.overrides import Override
from bsdtw_dask.storage.catalogue.rules import KnownHeader

_DOCUMENTATION = re.compile(
    r"(readme|licen[cs]e|changelog)\b[^.]*(\.(txt|md|rst))?$"
    r"|(readme|licen[cs]e|changelog|sha\d+sums|md5sums|records|info)(\.\w+)?$"
    r"|records-[a-z]+$",
    re.I,
)


class InputFile(Struct, frozen=True, gc=False):
    """A file to read."""

    file: Location
    reader: str | None
    size: int
    stamp: str
    """Changes when the file, or any file that it refers to, does."""
    path: str = ""
    """Below the input that holds it; empty if it was given by itself."""
    companions: tuple[Location, ...] = ()
    """The files that add to its recordings: an accelerometer's, or its numerics."""
    sidecars: tuple[Location, ...] = ()
    """The files that describe it."""
    optional: bool = False
    """By its name it is another sensor's file, beside a pulse's. Its failure does not fail a
    run."""
    known: tuple[tuple[str, int | bytes], ...] = ()
    """The size, or else the content, of each of its remote files."""
    members: tuple[Location, ...] = ()
    """Those of its files that are there, and that without it would be sources themselves."""
    refusal: str = ""
    """Why it cannot be read, if that is known beforehand."""
    stated: Override = {}
    """What the settings say of it."""
    is_named: bool = False
    """The user gave it by its own name, and not through a folder or a pattern."""
    origin: str = ""
    """In a run, the fingerprint of its URL, by which a store looks it up."""
    name: str = ""
    """What its sources are to be called, if it is an object in memory."""

    @property
    def stem(self) -> str:
        """Its name without the ending."""
        return split_name(self.file.name)[0]


class Found(NamedTuple):
    """What some of the listed files turn out to be."""

    sources: list[InputFile]
    passed_over: set[Location]
    """Other files of the listing that belong to these, and so are no sources."""
    headers: list[KnownHeader]
    """Those that were fetched from a bucket."""


def discover(inputs: Sequence[PathLike]) -> list[InputFile]:
    """The sources, sorted. In a folder, files of other formats are passed over."""
    listing = Listing(inputs)
    sources = folder_sources(listing)
    for share in listing.shares(len(listing)):
        sources += sources_among(share, (), {}).sources
    if not sources:
        raise nothing_found(listing)
    return sorted(sources, key=lambda source: source.file.url)


def folder_sources(listing: Listing) -> list[InputFile]:
    """The sources that are no files: Zarr stores, and folders that could not be listed."""
    refusal = "this folder cannot be listed; check who may read it"
    stores = [
        InputFile(store, "zarr_netcdf", *_stamp(infos), path, is_named=not path)
        for store, infos in listing.stores.items()
        for path in [listing.path_of(store)]
    ]
    return stores + [
        InputFile(folder, None, 0, "", listing.path_of(folder), refusal=refusal)
        for folder in listing.unreadable
    ]


def nothing_found(listing: Listing) -> InputError:
    """The error for inputs without a source."""
    return InputError(
        f"{', '.join(map(str, listing.inputs[:3]))}: no recordings found; their names must end in "
        f"{', '.join(READERS)}"
    )


def sources_among(
    share: Share, tables: Collection[Location], known: Mapping[str, KnownHeader]
) -> Found:
    """Read the headers of some files. The `tables` are no sources, and `known` saves requests."""
    listing, files = share.listing, share.files
    readers = {file: split_name(file.name)[1] for file in files}
    headers, neighbours = _Headers(listing, known), Neighbours(listing, files)
    own = headers.read([file for file in files if readers[file] == "wfdb_record"])
    companions = {
        file: tuple(one for one in some if one not in tables and _may_accompany(one, headers))
        for file, some in neighbours.companions.items()
    }
    passed_over = {*tables, *neighbours.others}
    passed_over.update(*companions.values(), *neighbours.sidecars.values())
    for header, content in own.items():
        passed_over.update(header.parent / name for name in content.files if name != header.name)
    sources = []
    for file in (file for file in files if file not in passed_over):
        reader = readers[file]
        wanted = reader and not (file in own and own[file].numerics)
        wanted = wanted and not _DOCUMENTATION.match(file.name)
        wanted = wanted and (reader != "bedmaster_xml" or _is_bedmaster(file))
        if wanted or (file in listing.named and _named_on_purpose(file, listing)):
            beside = companions.get(file, ()), tuple(neighbours.sidecars.get(file, ()))
            sources.append(_source(file, reader, *beside, headers))
    elsewhere = {one for one in passed_over if one not in readers and one in listing}
    return Found(_with_optional(sources, listing), elsewhere, headers.fetched)


class _Headers:
    """What WFDB headers refer to. What is known of one holds while its files are unchanged."""

    def __init__(self, listing: Listing, known: Mapping[str, KnownHeader]) -> None:
        self.listing, self._known = listing, known
        self.references: dict[Location, HeaderReferences] = {}
        self.fetched: list[KnownHeader] = []

    def __getitem__(self, header: Location) -> HeaderReferences:
        return self.references.get(header) or self.read([header])[header]

    def read(self, headers: list[Location]) -> dict[Location, HeaderReferences]:
        """Several at once."""
        remote = [header for header in headers if header.is_remote and header in self.listing]
        for header in remote:
            if (one := self._known.get(self._keys[header])) and {*one.files} <= self._names.keys():
                names = tuple(self._names[key] for key in one.files)
                self.references[header] = HeaderReferences(names, one.numerics)
        unread = [header for header in headers if header not in self.references]
        found = at_once(header_references, unread, bool(remote))
        self.references.update(zip(unread, found, strict=True))
        for header in sorted(set(remote).intersection(unread)):
            members = [header.parent / name for name in self.references[header].files]
            if self.references[header].is_parsed and all(one in self._keys for one in members):
                about = [self._keys[one] for one in members], self.references[header].numerics
                self.fetched.append(KnownHeader(self._keys[header], *about))
        return {header: self.references[header] for header in headers}

    @cached_property
    def _keys(self) -> dict[Location, str]:
        folders = self.listing.folders.items()
        files = (Location(folder + name) for folder, names in folders for name in names)
        return {file: fingerprint(file.url, _stamp([self.listing.info(file)])) for file in files}

    @cached_property
    def _names(self) -> dict[str, str]:
        return {key: file.name for file, key in self._keys.items()}


def _source(
    file: Location,
    reader: str | None,
    companions: tuple[Location, ...],
    sidecars: tuple[Location, ...],
    headers: _Headers,
) -> InputFile:
    files = [f for one in (file, *companions) for f in (one, *_referenced_files(one, headers))]
    infos = {one: headers.listing.info(one) for one in (*files, *sidecars)}
    plugin, marks = plugin_readers().get(reader or ""), [infos[one] for one in (*files, *sidecars)]
    size, stamp = _stamp([*marks, {"etag": plugin.version}] if plugin else marks)
    known = tuple(
        (one.url, headers.references.get(one, HeaderReferences()).content or info["size"])
        for one, info in infos.items()
        if info.get("size") and one.is_remote
    )
    present = (one for one, info in infos.items() if info and one != file)
    members = tuple(one for one in present if one not in headers.listing or split_name(one.name)[1])
    path = headers.listing.path_of(file)
    return InputFile(
        file,
        reader,
        size,
        stamp,
        path,
        companions,
        sidecars,
        known=known,
        members=members,
        is_named=file in headers.listing.named,
    )


def _with_optional(sources: list[InputFile], listing: Listing) -> list[InputFile]:
    """Mark the tables that are named after another sensor, in a folder with a pulse's file."""
    others = [s for s in sources if s.reader == "delimited_text" and _is_other_sensor(s.stem)]
    folders = listing.folders.items() if others else ()
    sessions = {folder for folder, names in folders if any(map(PULSE_WORD.search, names))}
    optional = {one.file for one in others if one.file.url.removesuffix(one.file.name) in sessions}
    return [replace(one, optional=True) if one.file in optional else one for one in sources]


def _may_accompany(file: Location, headers: _Headers) -> bool:
    """A record whose name ends in n is a recording of its own, unless it has only numerics."""
    return not file.name.endswith(".hea") or headers[file].numerics


def _is_bedmaster(file: Location) -> bool:
    from bsdtw_dask.readers.formats.bedmaster_xml import is_bedmaster

    return is_bedmaster(file)


def _is_other_sensor(stem: str) -> bool:
    last_word = "".join(re.findall(r"[^\W\d_]+", stem)[-1:])
    return kind_of(last_word) == "other" and not PULSE_WORD.search(stem)


def _named_on_purpose(file: Location, listing: Listing) -> bool:
    """Whether a named file deserves an error, rather than being swept in by the shell's `*`."""
    if len(listing.inputs) == 1:
        return True
    belongs = file.parent / f"{file.name.partition('.')[0]}.hea" in listing
    return not belongs and not _DOCUMENTATION.match(file.name)


def _referenced_files(file: Location, headers: _Headers) -> list[Location]:
    """The files that a WFDB header refers to, and those that they refer to."""
    if split_name(file.name)[1] != "wfdb_record":
        return []
    members = [file.parent / name for name in headers[file].files]
    segments = [member for member in members if member.name.endswith(".hea")]
    return members + [file.parent / name for one in segments for name in headers[one].files]


def _stamp(infos: Sequence[Info]) -> tuple[int, str]:
    sizes = [int(info.get("size") or 0) for info in infos]
    changes = [next((str(info[key]) for key in CHANGE_MARKS if key in info), "") for info in infos]
    return sum(sizes), fingerprint(sizes, changes)

"""Which of the listed files are sources, and which only belong to one."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.formats.registry import READERS, plugin_readers, split_name
from bsdtw_dask.readers.formats.wfdb_header import HeaderReferences, header_references
from bsdtw_dask.readers.listing import ZARR_MARKS, Info, Listing
from bsdtw_dask.readers.neighbours import PULSE_WORD, Neighbours
from bsdtw_dask.readers.overrides import Override
from bsdtw_dask.storage.lists import KnownHeader
from bsdtw_dask.storage.root import format_of

_DOCUMENTATION = re.compile(
    r"(readme|licen[cs]e|changelog)\b[^.]*(\.(txt|md|rst))?$"
    r"|(readme|licen[cs]e|changelog|sha\d+sums|md5sums|records|info)(\.\w+)?$"
    r"|records-[a-z]+$",
    re.I,
)
_CHANGE_MARKS = ("ETag", "etag", "mtime", "modify", "created")
References = dict[Location, HeaderReferences]


@dataclass(frozen=True, slots=True)
class Source:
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
    stated: Override = field(default_factory=dict)
    """What the settings say of it."""

    @property
    def stem(self) -> str:
        """Its name without the ending."""
        return split_name(self.file.name)[0]


def discover(
    inputs: Sequence[PathLike],
    leave_out: Iterable[Location] = (),
    headers: dict[str, KnownHeader] | None = None,
) -> list[Source]:
    """The sources, sorted. In a folder, files of other formats are passed over.

    A remote header that is among `headers` is not fetched, and one that is fetched is added.
    """
    listing = Listing(inputs)
    stores = _zarr_stores(listing.files)
    references = _references(listing, {} if headers is None else headers)
    pulses = [file for file in listing.files if PULSE_WORD.search(file.name)]
    neighbours, tables = Neighbours(listing), {*leave_out}
    companions = {
        file: [one for one in some if one not in tables and _may_accompany(one, references)]
        for file, some in neighbours.companions.items()
        if some
    }
    passed_over = {*_parts_of_records(references), *tables, *neighbours.others}
    passed_over.update(*companions.values(), *neighbours.sidecars.values())
    sessions = {file.parent for file in pulses}

    sources = [
        Source(store, "zarr_netcdf", *_stamp(infos), listing.path_of(store))
        for store, infos in stores.items()
    ]
    refusal = "this folder cannot be listed; check who may read it"
    sources += [
        Source(folder, None, 0, "", listing.path_of(folder), refusal=refusal)
        for folder in listing.unreadable
    ]
    for file in listing.files.keys() - passed_over:
        stem, reader = split_name(file.name)
        numerics = file in references and references[file].numerics
        wanted = reader and not numerics and not _DOCUMENTATION.match(file.name)
        wanted = wanted and (reader != "bedmaster_xml" or _is_bedmaster(file))
        if not (wanted or (file in listing.named and _named_on_purpose(file, references, inputs))):
            continue
        beside = tuple(companions.get(file, ())), tuple(neighbours.sidecars.get(file, ()))
        files = [
            f for one in (file, *beside[0]) for f in (one, *_referenced_files(one, references))
        ]
        files += beside[1]
        infos = list(map(listing.info, files))
        plugin = plugin_readers().get(reader or "")
        size, stamp = _stamp([*infos, {"etag": plugin.version}] if plugin else infos)
        known = tuple(
            (one.url, references.get(one, HeaderReferences()).content or info["size"])
            for one, info in zip(files, infos, strict=True)
            if info.get("size") and one.is_remote
        )
        present = (one for one, info in zip(files[1:], infos[1:], strict=True) if info)
        members = tuple(one for one in present if listing.readers.get(one, True))
        optional = reader == "delimited_text" and file.parent in sessions and _is_other_sensor(stem)
        about = listing.path_of(file), *beside, optional, known, members
        sources.append(Source(file, reader, size, stamp, *about))
    if not sources:
        raise InputError(
            f"{', '.join(str(Location.of(text)) for text in inputs[:3])}: no recordings found; "
            f"their names must end in {', '.join(READERS)}"
        )
    return sorted(sources, key=lambda source: source.file.url)


def _may_accompany(file: Location, references: References) -> bool:
    """A record whose name ends in n is a recording of its own, unless it has only numerics."""
    if not file.name.endswith(".hea"):
        return True
    if file not in references:
        references[file] = header_references(file)
    return references[file].numerics


def _is_bedmaster(file: Location) -> bool:
    from bsdtw_dask.readers.formats.bedmaster_xml import is_bedmaster

    return is_bedmaster(file)


def _is_other_sensor(stem: str) -> bool:
    last_word = "".join(re.findall(r"[^\W\d_]+", stem)[-1:])
    return kind_of(last_word) == "other" and not PULSE_WORD.search(stem)


def _references(listing: Listing, known: dict[str, KnownHeader]) -> References:
    """What each WFDB header refers to. What is `known` holds while all its files are unchanged."""
    files = listing.files
    headers = [file for file in files if listing.readers[file] == "wfdb_record"]
    remote = [header for header in headers if header.is_remote]
    keys = {f: fingerprint(f.url, _stamp([info])) for f, info in files.items()} if remote else {}
    names, references = {key: file.name for file, key in keys.items()}, References()
    for header in remote:
        if (one := known.get(keys[header])) and all(key in names for key in one.files):
            references[header] = HeaderReferences(tuple(names[k] for k in one.files), one.numerics)
    unread = [header for header in headers if header not in references]
    references.update(zip(unread, at_once(header_references, unread, bool(remote)), strict=True))
    for header in set(remote).intersection(unread):
        members = [header.parent / name for name in references[header].files]
        if references[header].is_parsed and all(member in keys for member in members):
            about = [keys[member] for member in members], references[header].numerics
            known[keys[header]] = KnownHeader(keys[header], *about)
    return references


def _named_on_purpose(file: Location, references: References, inputs: Sequence[PathLike]) -> bool:
    """Whether a named file deserves an error, rather than being swept in by the shell's `*`."""
    if len(inputs) == 1:
        return True
    belongs = file.parent / f"{file.name.partition('.')[0]}.hea" in references
    return not belongs and not _DOCUMENTATION.match(file.name)


def _zarr_stores(files: dict[Location, Info]) -> dict[Location, list[Info]]:
    """Take each Zarr store's files out of `files`, and return other people's stores."""
    roots = {f.parent.url for f in files if f.url.endswith(ZARR_MARKS) and f.name in ZARR_MARKS}
    stores = defaultdict(list)
    for file in sorted(files) if roots else ():
        prefixes = (file.url[: slash.start()] for slash in re.finditer("/", file.url))
        if root := next((prefix for prefix in prefixes if prefix in roots), None):
            stores[Location(root)].append(files.pop(file))
    return {store: infos for store, infos in stores.items() if not format_of(store)}


def _parts_of_records(references: References) -> set[Location]:
    """Segments and signal files."""
    parts: set[Location] = set()
    for header, content in references.items():
        folder, own = header.parent, header.name
        parts.update(folder / name for name in content.files if name != own)
    return parts


def _referenced_files(file: Location, references: References) -> list[Location]:
    """The files that a WFDB header refers to, and those that they refer to."""
    if file not in references:
        return []
    members = [file.parent / name for name in references[file].files]
    for segment in [member for member in members if member.name.endswith(".hea")]:
        content = references.get(segment) or header_references(segment)
        members += [file.parent / name for name in content.files]
    return members


def _stamp(infos: Sequence[Info]) -> tuple[int, str]:
    sizes = [int(info.get("size") or 0) for info in infos]
    changes = [next((str(info[key]) for key in _CHANGE_MARKS if key in info), "") for info in infos]
    return sum(sizes), fingerprint(sizes, changes)

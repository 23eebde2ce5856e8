"""From files, folders, globs and URLs to the sources that are recordings of their own."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.formats.registry import READERS, plugin_readers, sidecar_of, split_name
from bsdtw_dask.readers.formats.wfdb_header import HeaderReferences, header_references
from bsdtw_dask.storage import archives
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.location import ZIP_MARK, Location, PathLike, safe_name
from bsdtw_dask.storage.remote import at_once
from bsdtw_dask.storage.root import format_of

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_DOCUMENTATION = re.compile(
    r"(readme|licen[cs]e|changelog)\b[^.]*(\.(txt|md|rst))?$"
    r"|(readme|licen[cs]e|changelog|sha\d+sums|md5sums|records|info)(\.\w+)?$"
    r"|records-[a-z]+$",
    re.I,
)
_PULSE_WORD = re.compile(r"(?<![a-z])(ppg|bvp|pleth)(?![a-z])", re.I)
Listing = dict[Location, dict[str, Any]]


@dataclass(frozen=True, slots=True)
class Source:
    """A file to read."""

    file: Location
    reader: str | None
    size: int
    stamp: str
    """Changes when the file, or any file that it refers to, does."""
    accelerometer: Location | None = None
    """The accelerometer's file that belongs to it."""
    optional: bool = False
    """By its name it is another sensor's file, beside a pulse's. Its failure does not fail a
    run."""
    known: tuple[tuple[str, int | bytes], ...] = ()
    """The size, or else the content, of each of its remote files."""

    @property
    def stem(self) -> str:
        """Its name without the ending."""
        return split_name(self.file.name)[0]


def discover(inputs: Sequence[PathLike], leave_out: Iterable[Location] = ()) -> list[Source]:
    """The sources, sorted. In a folder, files of other formats are passed over."""
    listing: Listing = {}
    named: set[Location] = set()
    for text in inputs:
        locations = _expand(Location.of(text))
        for location in locations:
            if not _is_web_file(location) and location.fs.isdir(location.url):
                listing |= _files_under(location)
            else:
                listing[location] = location.fs.info(location.url)
                if len(locations) == 1:
                    named.add(location)
    _expand_archives(listing, named)
    stores = _zarr_stores(listing)
    headers = [file for file in listing if split_name(file.name)[1] == "wfdb_record"]
    read = at_once(header_references, headers, any(file.is_remote for file in headers))
    references = dict(zip(headers, read, strict=True))
    passed_over = _parts_of_records(references, listing) | set(leave_out)

    accelerometers = _accelerometer_files(listing, named)
    passed_over |= set(accelerometers.values())
    sidecars = _sidecars(listing, named)
    passed_over |= set(sidecars.values())
    sessions = {file.parent for file in listing if _PULSE_WORD.search(file.name)}

    sources = [Source(store, "zarr_netcdf", *_stamp(files)) for store, files in stores.items()]
    for file, info in listing.items():
        reader = split_name(file.name)[1]
        numerics = file in references and references[file].numerics
        wanted = reader and not numerics and not _DOCUMENTATION.match(file.name)
        if file not in passed_over and (
            wanted or (file in named and _named_on_purpose(file, references, inputs))
        ):
            members = [
                *_referenced_files(file, references),
                *filter(None, [accelerometers.get(file), sidecars.get(file)]),
            ]
            infos = [info, *(_info(member, listing) for member in members)]
            plugin = plugin_readers().get(reader or "")
            stamp = _stamp([*infos, {"etag": plugin.version}] if plugin else infos)
            words = re.findall(r"[^\W\d_]+", split_name(file.name)[0])
            optional = file.parent in sessions and kind_of("".join(words[-1:])) == "other"
            optional = optional and not _PULSE_WORD.search(file.name) and reader == "delimited_text"
            known = tuple(
                (one.url, references.get(one, HeaderReferences()).content or about["size"])
                for one, about in zip([file, *members], infos, strict=True)
                if one.is_remote and about.get("size")
            )
            sources.append(Source(file, reader, *stamp, accelerometers.get(file), optional, known))
    if not sources:
        raise InputError(
            f"{', '.join(str(Location.of(text)) for text in inputs[:3])}: no recordings found; "
            f"their names must end in {', '.join(READERS)}"
        )
    return sorted(sources, key=lambda source: source.file)


def _is_web_file(location: Location) -> bool:
    """Whether a URL names a file of a known format. To ask, fsspec would fetch all of it."""
    return location.url.startswith("http") and split_name(location.name)[1] not in (
        None,
        "zarr_netcdf",
    )


def _expand_archives(listing: Listing, named: set[Location]) -> None:
    """Put each archive's files in its place, unless it has been unpacked beside itself."""
    folders = {file.parent.url for file in listing}
    for file in [file for file in listing if split_name(file.name)[1] == "archive"]:
        if file.url[: -len(".zip")] in folders and file not in named:
            del listing[file]
        elif not file.archive:
            with suppress(InputError):  # its reader will say why
                root, members = Location(file.url + ZIP_MARK), archives.members_of(file)
                listing |= {root / n: info for n, info in members.items() if _is_visible(n)}
                del listing[file]


def _is_visible(path: str) -> bool:
    """Whether a file, by its path within a folder, is neither hidden nor in a hidden folder."""
    *folders, name = path.split("/")
    hidden = any(folder.startswith(".") or folder == "__MACOSX" for folder in folders)
    return not hidden and (not name.startswith((".", "~$")) or name in _ZARR_MARKS)


def _sidecars(listing: Listing, named: set[Location]) -> dict[Location, Location]:
    texts = [f for f in listing if split_name(f.name)[1] == "delimited_text"]
    pairs = ((file, sidecar_of(file)) for file in texts)
    return {f: side for f, side in pairs if side in listing or (f in named and side.exists())}


def _accelerometer_files(listing: Listing, named: set[Location]) -> dict[Location, Location]:
    """For each file called PPG or BVP, the one beside it that is called the same but for ACC."""
    pulses = [file for file in listing if _PULSE_WORD.search(file.name)]
    folders = {file.parent for file in pulses if file in named}
    beside = [folder / name for folder in folders for name in folder.children()]
    known = {file.url.lower(): file for file in (*listing, *beside)} if pulses else {}
    return {
        file: known[twin]
        for file in pulses
        for word in ("accelerometer", "accel", "acc")
        if split_name(file.name)[1] != "wfdb_record"
        and (twin := (file.parent / _PULSE_WORD.sub(word, file.name)).url.lower()) in known
    }


def _named_on_purpose(
    file: Location, references: dict[Location, HeaderReferences], inputs: Sequence[PathLike]
) -> bool:
    """Whether a named file deserves an error, rather than being swept in by the shell's `*`."""
    if len(inputs) == 1:
        return True
    belongs = file.parent / f"{file.name.partition('.')[0]}.hea" in references
    return not belongs and not _DOCUMENTATION.match(file.name)


def _expand(location: Location) -> list[Location]:
    """A WFDB record may be given by its name or its signal file, as its own tools allow."""
    stem, _, ending = location.name.rpartition(".")
    header = location.parent / f"{stem}.hea"
    if ending.lower() in ("dat", "mat") and location.name in header_references(header).files:
        return [header]
    if location.exists():
        return [location]
    if (header := Location(f"{location}.hea")).exists():
        return [header]
    if glob.has_magic(location.url) and (matches := location.fs.glob(location.url)):
        folder = Location(re.split(r"[*?\[]", location.url)[0].rpartition("/")[0] or "/")
        return [folder.below(match) for match in matches]
    raise InputError(f"{location}: there is no such file or folder; check the path")


def _files_under(folder: Location) -> Listing:
    if folder.is_local:
        return dict(_walk(folder))
    listing = {}
    for path, info in folder.fs.find(folder.url, detail=True).items():
        file = folder.below(path)
        if (
            not path.endswith("/")
            and info["type"] != "directory"
            and _is_visible(file.url[len(folder.url) + 1 :])
        ):
            listing[file] = info
    return listing


def _walk(folder: Location) -> Iterator[tuple[Location, dict[str, Any]]]:
    """Follow links once each, and enter no hidden folder and none of our own stores."""
    visited = set()
    for parent, folders, names in os.walk(folder.url, followlinks=True):
        ours = "zarr.json" in names and format_of(Location(parent))
        if ours or (real := Path(parent).resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if _is_visible(f"{name}/"))
        for name in names:
            if _is_visible(name):
                yield (file := Location(parent) / name), _info(file, {})


def _zarr_stores(listing: Listing) -> dict[Location, list[dict[str, Any]]]:
    """Take each Zarr store's files out of `listing`, and return other people's stores."""
    roots = {file.parent.url for file in listing if file.name in _ZARR_MARKS}
    stores = defaultdict(list)
    for file in sorted(listing) if roots else ():
        prefixes = (file.url[: slash.start()] for slash in re.finditer("/", file.url))
        if root := next((prefix for prefix in prefixes if prefix in roots), None):
            stores[Location(root)].append(listing.pop(file))
    return {store: files for store, files in stores.items() if not format_of(store)}


def _parts_of_records(
    references: dict[Location, HeaderReferences], listing: Listing
) -> set[Location]:
    """Segments, signal files, and the numerics table that MIMIC-IV puts beside a record."""
    parts = set()
    for header, content in references.items():
        parts |= {header.parent / name for name in content.files}
        parts.add(header.parent / f"{header.name[:-4]}n.csv.gz")
    return parts & listing.keys()


def _referenced_files(
    file: Location, references: dict[Location, HeaderReferences]
) -> list[Location]:
    """The files that a WFDB header refers to, and those that they refer to."""
    if file not in references:
        return []
    members = [file.parent / name for name in references[file].files]
    for segment in [member for member in members if member.name.endswith(".hea")]:
        content = references.get(segment) or header_references(segment)
        members += [file.parent / name for name in content.files]
    return members


def _info(file: Location, listing: Listing) -> dict[str, Any]:
    try:
        return listing.get(file) or dict(file.fs.info(file.url))
    except OSError:  # its reader will say so
        return {}


def _stamp(infos: Sequence[dict[str, Any]]) -> tuple[int, str]:
    sizes = [int(info.get("size") or 0) for info in infos]
    changes = [
        str(
            next(
                (
                    info[key]
                    for key in ("ETag", "etag", "mtime", "modify", "created")
                    if key in info
                ),
                "",
            )
        )
        for info in infos
    ]
    return sum(sizes), fingerprint(sizes, changes)


def name_sources(files: Sequence[Location], taken: set[str]) -> dict[Location, str]:
    """Name each file by its stem or, where stems collide, by as much path as tells them apart."""

    def spelling(file: Location, depth: int, ending: bool) -> str:
        *folders, name = re.sub(r"(?i)\.zip!/", "/", file.url).replace(os.sep, "/").split("/")
        depth += file.url.count("/", len(file.archive.url)) if file.archive else 0
        stem = name if ending else split_name(name)[0] or name
        return "/".join([*folders[max(len(folders) - depth, 0) :], stem])

    twins = defaultdict(list)
    for file in files:
        twins[file.parent, split_name(file.name)[0]].append(file)
    endings = {file: len(group) > 1 for group in twins.values() for file in group}
    names: dict[Location, str] = {}
    taken, depth = set(taken), 0
    while waiting := [file for file in files if file not in names]:
        claims = defaultdict(list)
        for file in waiting:
            exhausted = depth > file.url.count("/")
            name = f"{file} #{depth}" if exhausted else spelling(file, depth, endings[file])
            claims[safe_name(name)].append(file)
        for name, claimants in claims.items():
            if len(claimants) == 1 and name not in taken:
                names[claimants[0]] = name
                taken.add(name)
        depth += 1
    return names

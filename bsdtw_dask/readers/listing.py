"""From files, folders, globs and URLs to all the files that they hold."""

import copy
import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.io import archives
from bsdtw_dask.io.location import ZIP_MARK, Location, PathLike, safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.formats.wfdb_header import header_references
from bsdtw_dask.storage.root import format_of

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
CHANGE_MARKS = ("ETag", "etag", "mtime", "modify", "created")
Info = dict[str, Any]
"""What fsspec says of a file, such as its size and its date."""


Folders = dict[str, dict[str, Info | None]]
"""By a folder's URL with its slash, the names in it. A file on a disk has no `Info` yet."""
FOLDERS_ABOVE = 4
"""So far up, a file may describe those below it."""


class Listing:
    """The files of some inputs. A zip archive counts as a folder, and a Zarr store as one file."""

    def __init__(self, inputs: Sequence[PathLike]) -> None:
        self.inputs = list(map(Location.of, inputs))
        self.folders: Folders = {}
        self.named: set[Location] = set()
        """The files that were given one by one."""
        self.unreadable: list[Location] = []
        """The folders that could not be listed."""
        self._roots: list[str] = []
        self._walked: list[str] = []
        for given in self.inputs:
            root, locations = _expand(given)
            for location in locations:
                if not _is_web_file(location) and location.fs.isdir(location.url):
                    (self._walk if location.is_local else self._find)(location)
                    self._walked.append(location.url.rstrip("/") + "/")
                    self._roots.append((root or location).url.rstrip("/") + "/")
                else:
                    self._add(location, None if location.is_local else self.info(location))
                    self._roots += [root.url.rstrip("/") + "/"] if root else []
                    self.named |= {location} if len(locations) == 1 else set()
        self._roots = sorted(set(self._roots), key=len)
        self._expand_archives()
        self.stores = self._take_out_stores()
        """Other people's Zarr stores, each with the `Info` of its files."""

    def __len__(self) -> int:
        return sum(map(len, self.folders.values()))

    def __contains__(self, file: Location) -> bool:
        folder, name = _split(file)
        return name in self.folders.get(folder, ())

    def shares(self, size: int) -> Iterator["Share"]:
        """Its files, so many at a time, in the order of their folders and names."""
        names: dict[str, list[str]] = {}
        for folder in sorted(self.folders):
            waiting = sorted(self.folders[folder])
            while waiting:
                room = size - sum(map(len, names.values()))
                names[folder], waiting = waiting[:room], waiting[room:]
                if len(names[folder]) == room:
                    yield Share(self._around(names), names)
                    names = {}
        if names:
            yield Share(self._around(names), names)

    def _around(self, folders: Iterable[str]) -> "Listing":
        """What it has of some folders, and of those above them."""
        depths = range(1, FOLDERS_ABOVE + 2)
        near = {*folders, *(f"{folder.rsplit('/', up)[0]}/" for folder in folders for up in depths)}
        other = copy.copy(self)
        other.folders = {folder: self.folders[folder] for folder in near if folder in self.folders}
        other.stores, other.unreadable = {}, []
        return other

    def path_of(self, file: Location) -> str:
        """Its path below the input that holds it; empty if it was given by itself."""
        root = next((root for root in self._roots if file.url.startswith(root)), file.url)
        return plain_path(file.url[len(root) :])

    def has_walked(self, folder: str) -> bool:
        """Whether all files in a folder, by its URL, are among its own."""
        return ZIP_MARK in folder or f"{folder}/".startswith(tuple(self._walked))

    def info(self, file: Location) -> Info:
        """Of any file. It is empty if the file cannot be found, which its reader will report."""
        folder, name = _split(file)
        if (known := self.folders.get(folder, {}).get(name)) is not None:
            return known
        if file.is_local:
            return _local_info(file)
        try:
            return dict(file.fs.info(file.url))
        except (OSError, ValueError):  # a header may name a file that no system can have
            return {}

    def _add(self, file: Location, info: Info | None) -> None:
        folder, name = _split(file)
        self.folders.setdefault(folder, {})[name] = info

    def _find(self, folder: Location) -> None:
        for path, info in folder.fs.find(folder.url, detail=True).items():
            file = folder.below(path)
            is_file = not path.endswith("/") and info["type"] != "directory"
            if is_file and _is_visible(file.url[len(folder.url) + 1 :]):
                self._add(file, {key: info[key] for key in ("size", *CHANGE_MARKS) if key in info})

    def _walk(self, folder: Location) -> None:
        """Follow links once each, and enter no hidden folder and none of our own stores."""

        def note(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                self.unreadable.append(Location(error.filename))

        visited = set()
        for parent, folders, names in os.walk(folder.url, onerror=note, followlinks=True):
            ours = "zarr.json" in names and _is_our_store(Location(parent))
            if ours or (real := Path(parent).resolve()) in visited:
                folders.clear()
                continue
            visited.add(real)
            folders[:] = sorted(name for name in folders if _is_visible(f"{name}/"))
            if visible := dict.fromkeys(filter(_is_visible, names)):
                self.folders.setdefault(parent.rstrip("/") + "/", {}).update(visible)

    def _expand_archives(self) -> None:
        """Put each archive's files in its place, unless it has been unpacked beside itself."""
        every = ((folder, name) for folder, names in self.folders.items() for name in names)
        zips = [(folder, name) for folder, name in every if name[-4:].lower() == ".zip"]
        for folder, name in (pair for pair in zips if split_name(pair[1])[1] == "archive"):
            file = Location(folder + name)
            if f"{file.url[: -len('.zip')]}/" in self.folders and file not in self.named:
                del self.folders[folder][name]
            elif not file.archive:
                with suppress(InputError, PermissionError):  # its reader will say why
                    root = Location(file.url + ZIP_MARK)
                    for member, info in archives.members_of(file).items():
                        if _is_visible(member):
                            self._add(root / member, info)
                    self._roots += [f"{root}/"] if file in self.named else []
                    del self.folders[folder][name]

    def _take_out_stores(self) -> dict[Location, list[Info]]:
        roots = {
            f for f, names in self.folders.items() if any(mark in names for mark in ZARR_MARKS)
        }
        stores: dict[Location, list[Location]] = {}
        for folder in list(self.folders) if roots else ():
            prefixes = (folder[: slash.end()] for slash in re.finditer("/", folder))
            if root := next((prefix for prefix in prefixes if prefix in roots), None):
                files = (Location(folder + name) for name in self.folders[folder])
                stores.setdefault(Location(root[:-1]), []).extend(files)
        infos = {s: list(map(self.info, sorted(f))) for s, f in stores.items() if not format_of(s)}
        for folder in {_split(file)[0] for files in stores.values() for file in files}:
            del self.folders[folder]
        return infos


class Share(NamedTuple):
    """Some files of a listing, for one task to look at."""

    listing: Listing
    """It has their neighbours too."""
    names: dict[str, list[str]]
    """By their folder."""

    @property
    def files(self) -> list[Location]:
        """Their locations."""
        return [Location(folder + name) for folder, names in self.names.items() for name in names]


def _split(file: Location) -> tuple[str, str]:
    """Its folder's URL with the slash, and its name."""
    folder, slash, name = file.url.rpartition("/")
    return folder + slash, name


def plain_path(path: str) -> str:
    """As valid text, with slashes, and with an archive as the folder that it would unpack to."""
    return safe_name(re.sub(r"(?i)\.zip!/", "/", path).replace(os.sep, "/"))


def _is_our_store(folder: Location) -> bool:
    try:
        return bool(format_of(folder))
    except PermissionError:
        return False


def _local_info(file: Location) -> Info:
    try:
        status = os.stat(file.url)  # noqa: PTH116 - a Path for each is slow
    except OSError:  # its reader will say so
        return {}
    return {"size": status.st_size, "mtime": status.st_mtime}


def _is_web_file(location: Location) -> bool:
    """Whether a URL names a file of a known format. To ask, fsspec would fetch all of it."""
    reader = split_name(location.name)[1]
    return location.url.startswith("http") and reader not in (None, "zarr_netcdf")


def _is_visible(path: str) -> bool:
    """Whether a file, by its path within a folder, is neither hidden nor in a hidden folder."""
    if "/" not in path:
        return not path.startswith((".", "~$")) or path in ZARR_MARKS
    *folders, name = path.split("/")
    hidden = any(folder.startswith(".") or folder == "__MACOSX" for folder in folders)
    return not hidden and _is_visible(name)


def _expand(location: Location) -> tuple[Location | None, list[Location]]:
    """The folder in which a glob begins, and what an input stands for.

    A WFDB record may be given by its name or its signal file, as its own tools allow.
    """
    stem, _, ending = location.name.rpartition(".")
    header = location.parent / f"{stem}.hea"
    if ending.lower() in ("dat", "mat") and location.name in header_references(header).files:
        return None, [header]
    if location.exists():
        return None, [location]
    if (header := Location(f"{location}.hea")).exists():
        return None, [header]
    if glob.has_magic(location.url) and (matches := location.fs.glob(location.url)):
        folder = Location(re.split(r"[*?\[]", location.url)[0].rpartition("/")[0] or "/")
        return folder, [folder.below(match) for match in matches]
    raise InputError(f"{location}: there is no such file or folder; check the path")

"""From files, folders, globs and URLs to all the files that they hold."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io import archives
from bsdtw_dask.io.location import ZIP_MARK, Location, PathLike, safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.formats.wfdb_header import header_references
from bsdtw_dask.storage.root import format_of

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
Info = dict[str, Any]
"""What fsspec says of a file, such as its size and its date."""


class Listing:
    """The files of some inputs. A zip archive counts as a folder."""

    def __init__(self, inputs: Sequence[PathLike]) -> None:
        self.files: dict[Location, Info] = {}
        self.named: set[Location] = set()
        """The files that were given one by one."""
        self.unreadable: list[Location] = []
        """The folders that could not be listed."""
        self._roots: list[str] = []
        self._walked: list[str] = []
        for text in inputs:
            root, locations = _expand(Location.of(text))
            for location in locations:
                if not _is_web_file(location) and location.fs.isdir(location.url):
                    self.files.update((self._walk if location.is_local else _find)(location))
                    self._walked.append(location.url.rstrip("/") + "/")
                    self._roots.append((root or location).url.rstrip("/") + "/")
                else:
                    self.files[location] = self.info(location)
                    self._roots += [root.url.rstrip("/") + "/"] if root else []
                    self.named |= {location} if len(locations) == 1 else set()
        self._roots = sorted(set(self._roots), key=len)
        self._expand_archives()
        self.readers = {file: split_name(file.name)[1] for file in self.files}
        """The reader of each, if it has one."""

    def path_of(self, file: Location) -> str:
        """Its path below the input that holds it; empty if it was given by itself."""
        root = next((root for root in self._roots if file.url.startswith(root)), file.url)
        return plain_path(file.url[len(root) :])

    def has_walked(self, folder: str) -> bool:
        """Whether all files in a folder, by its URL, are among its own."""
        return ZIP_MARK in folder or f"{folder}/".startswith(tuple(self._walked))

    def info(self, file: Location) -> Info:
        """Of any file. It is empty if the file cannot be found, which its reader will report."""
        if file in self.files:
            return self.files[file]
        try:
            return dict(file.fs.info(file.url))
        except (OSError, ValueError):  # a header may name a file that no system can have
            return {}

    def _walk(self, folder: Location) -> Iterator[tuple[Location, Info]]:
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
            prefix = parent.rstrip("/")
            for name in filter(_is_visible, names):
                yield (file := Location(f"{prefix}/{name}")), _local_info(file)

    def _expand_archives(self) -> None:
        """Put each archive's files in its place, unless it has been unpacked beside itself."""
        zips = [f for f in self.files if f.url[-4:].lower() == ".zip"]
        folders = {file.parent.url for file in self.files} if zips else set()
        for file in (file for file in zips if split_name(file.name)[1] == "archive"):
            if file.url[: -len(".zip")] in folders and file not in self.named:
                del self.files[file]
            elif not file.archive:
                with suppress(InputError, PermissionError):  # its reader will say why
                    root, members = Location(file.url + ZIP_MARK), archives.members_of(file)
                    self.files |= {root / n: info for n, info in members.items() if _is_visible(n)}
                    self._roots += [f"{root}/"] if file in self.named else []
                    del self.files[file]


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


def _find(folder: Location) -> Iterator[tuple[Location, Info]]:
    for path, info in folder.fs.find(folder.url, detail=True).items():
        file, is_file = folder.below(path), not path.endswith("/") and info["type"] != "directory"
        if is_file and _is_visible(file.url[len(folder.url) + 1 :]):
            yield file, info

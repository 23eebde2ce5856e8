"""A file or folder, on this machine or at any fsspec URL."""

import errno
import json
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any, BinaryIO

import fsspec
from fsspec.core import split_protocol
from msgspec import Struct

from bsdtw_dask.errors import InputError
from bsdtw_dask.io import access, remote

ZIP_MARK = "!"
FLUSHED_AT_ONCE = 8
"""A disk takes several files in one go."""
_ZIP_MEMBER = re.compile(r"(.*?\.zip)!(?:/(.*))?", re.IGNORECASE | re.DOTALL)
PathLike = str | os.PathLike[str]
_PASSWORD = re.compile(r"://[^/:]*:[^@]*@|\?.*=")
_TOKEN = re.compile(r"(?!(abfss?|az|wasbs?|s?ftp|ssh):).*://[^/]*@")
"""In the others, what precedes the @ is a container or a user."""
known: ContextVar[Mapping[str, int | bytes]] = ContextVar("known", default=MappingProxyType({}))
"""By URL, a file's size or its content, as discovery found it. Each saves a request."""


class Location(Struct, frozen=True, order=True, gc=False):
    """An absolute path or a URL. It means the same on every worker, and holds no credentials."""

    url: str

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        """From what a user wrote."""
        if isinstance(path, Location):
            return path
        text = os.fspath(path)
        if member := re.fullmatch(r"zip://(.*?)::(.*)", text):
            return cls(f"{cls.of(member[2])}{ZIP_MARK}/{member[1]}".rstrip("/"))
        if re.match(r"\w+(://)?::", text):
            raise InputError(f"{text.partition('::')[0]}:: cannot stand before a URL; leave it out")
        protocol, rest = split_protocol(text)
        if protocol in (None, "file", "local"):
            return cls(os.path.normpath(Path(rest).expanduser().absolute()))
        if _PASSWORD.search(text) or _TOKEN.match(text):
            raise InputError(
                f"a {protocol}:// URL holds credentials, which would be stored and logged; "
                "give them through the environment or fsspec's configuration"
            )
        try:
            fsspec.get_filesystem_class(protocol)
        except (ImportError, ValueError) as error:
            remedy = "install bsdtw-dask[s3]" if protocol == "s3" else error
            raise InputError(f"{text}: cannot open {protocol}:// URLs; {remedy}") from None
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        """Whether `url` is a plain path."""
        return not self.is_remote and not self.archive

    @property
    def archive(self) -> "Location | None":
        """The zip file that it lies in."""
        member = ZIP_MARK in self.url and _ZIP_MEMBER.fullmatch(self.url)
        return Location(member[1]) if member else None

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.url.rpartition("/")[2].rpartition(os.sep)[2]

    @property
    def parent(self) -> "Location":
        """The folder that holds it."""
        return Location(self.url[: -len(self.name) - 1] or "/")

    @property
    def fs(self) -> Any:
        """Its file system."""
        if archive := self.archive:
            return zip_file_system(archive)
        return fsspec.filesystem("file") if self.is_local else remote.RetryingFileSystem(self.url)

    @property
    def is_remote(self) -> bool:
        """Whether it lies across a network."""
        return not self.url.startswith("/") and split_protocol(self.url)[0] is not None

    @property
    def is_in_bucket(self) -> bool:
        """Whether it is an object, which has no folder and appears only once it is whole."""
        return split_protocol(self.url)[0] in ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")

    def below(self, path: str) -> "Location":
        """A path that its file system listed under it. That may lack the host, or respell it."""
        inner = path[len(self.fs._strip_protocol(self.url).rstrip("/")) :].strip("/")
        return self / inner if inner else self

    def exists(self) -> bool:
        """Whether it is a file or a folder."""
        return bool(self.fs.exists(self.url))

    def size(self) -> int:
        """A file's bytes."""
        if self.is_local:
            return Path(self.url).stat().st_size
        about = known.get().get(self.url) or self.fs.size(self.url) or self.read()
        return len(about) if isinstance(about, bytes) else int(about)

    def children(self) -> list[str]:
        """The sorted names in a folder; none if there is no such folder."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.url))
            paths = self.fs.ls(self.url, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        own = self.fs._strip_protocol(self.url).rstrip("/")  # a console's marker of an empty folder
        return sorted({Location(p.rstrip("/")).name for p in paths if p.rstrip("/") != own})

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """A file's bytes, or a range of them."""
        if self.is_local:
            with open(self.url, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                return file.read(
                    max(min(size if stop is None else stop, size) - file.seek(start or 0), 0)
                )
        if isinstance(content := known.get().get(self.url), bytes):
            return content[start:stop]
        return bytes(self.fs.cat_file(self.url, start=start, end=stop))

    def write(self, content: bytes, flush: bool = False, private: bool = False) -> None:
        """Write a file whole or not at all. With `flush`, that holds if the power fails too."""
        if not self.is_local:
            self.fs.pipe_file(self.url, content)
            return
        with self.replacing(flush, private) as file:
            file.write(content)

    @contextmanager
    def replacing(
        self,
        flush: bool = False,
        private: bool = False,
        place: Callable[[str, str], object] = os.replace,
    ) -> Iterator[BinaryIO]:
        """A local file to write, which takes this one's place if all goes well.

        With `private` it is its owner's alone, or has the permissions of the file that it replaces.
        Otherwise a folder above it must decide who reads it, as `access` explains.
        """
        partial = self.hidden_twin().url
        try:
            with (access.new_private_file if private else access.new_inner_file)(partial) as file:
                yield file
            if private:
                access.inherit(partial, self.url)
            if flush:
                _flush(partial)
            place(partial, self.url)
        except BaseException:
            with suppress(OSError):
                os.unlink(partial)
            raise

    def hidden_twin(self) -> "Location":
        """A new name beside it, which no tool takes for a finished file."""
        return self.parent / f".{self.name[:48]}.{secrets.token_hex(8)}.partial"

    def is_hidden_twin(self, name: str) -> bool:
        """Whether `hidden_twin` could have given that name, to this file and no other."""
        return bool(re.fullmatch(rf"\.{re.escape(self.name)}\.[0-9a-f]{{16}}\.partial", name))

    def move_to(self, other: "Location") -> None:
        """Give a file that is not on this machine another name. An object store copies it."""
        if other.is_in_bucket:
            self.fs.cp_file(self.url, other.url)
            self.fs.rm_file(self.url)
        else:
            self.fs.makedirs(other.parent.url, exist_ok=True)
            self.fs.mv(self.url, other.url)

    def create(self, content: bytes, private: bool = False) -> None:
        """Write a file, or raise `FileExistsError` if there is one with other content.

        A request that succeeded may be sent again, since its answer was lost.
        """
        try:
            if self.is_local:
                with self.replacing(flush=True, private=private, place=_link) as file:
                    file.write(content)
            else:
                self.fs.pipe_file(self.url, content, mode="create")
        except OSError:  # servers differ in how they say that it exists
            if not self.exists():
                raise
            if self.read() != content:
                raise FileExistsError(self.url) from None

    def make_private_folder(self) -> bool:
        """Make a top folder on this machine, and say whether it is new."""
        return self.is_local and access.make_private_folder(self.url)

    def walk(self) -> list["Location"]:
        """All files below a folder."""
        if self.is_local:
            found = os.walk(self.url)
            return [Location(f"{folder}/{name}") for folder, _, names in found for name in names]
        return [self.below(path) for path in self.fs.find(self.url)]

    def remove(self) -> None:
        """Delete a file or a whole folder, if there is one."""
        with suppress(FileNotFoundError):  # fsspec's `rm` would take brackets for a pattern
            if not self.is_local:
                remote.at_once(self.fs.rm_file, self.fs.find(self.url), threaded=True)
            elif (path := Path(self.url)).is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def prune(self) -> None:
        """Delete a folder, and the folders in it, as far as they are empty."""
        for folder, _, _ in os.walk(self.url, topdown=False) if self.is_local else ():
            with suppress(OSError):
                Path(folder).rmdir()

    def read_json(self) -> Any:
        """A JSON file's content."""
        return json.loads(self.read())

    def write_json(self, content: Any, flush: bool = False) -> None:
        """Write JSON whole or not at all; equal content gives equal bytes."""
        self.write(json.dumps(content, sort_keys=True, separators=(",", ":")).encode(), flush)


def flush(locations: Iterable[Location]) -> None:
    """Have the disk keep these files' content, and the names in these folders, if they exist."""
    paths = [one.url for one in locations if one.is_local]
    threads = min(len(paths) // 16 + 1, FLUSHED_AT_ONCE)
    shares = [paths[first::threads] for first in range(threads)]
    remote.at_once(lambda share: list(map(_flush, share)), shares, threaded=threads > 1)


def _flush(path: PathLike) -> None:
    """Some file systems cannot flush a folder, and one that we may not list cannot be opened."""
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
                raise
        finally:
            os.close(descriptor)


def _link(partial: str, path: str) -> None:
    """Move a file to a name that is free. Without hard links, it is seen before it is whole."""
    try:
        os.link(partial, path)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL):
            raise
        with access.new_private_file(path) as file:
            access.inherit(path, partial)
            file.write(Path(partial).read_bytes())
        _flush(path)
    os.unlink(partial)


def safe_name(name: str) -> str:
    """A file's name as valid text: a byte that is not UTF-8 becomes, say, `%E9`."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) - 0xDC00:02X}", name)


def zip_file_system(archive: Location) -> Any:
    """A file system that takes the URLs of a zip archive's members."""
    info = archive.fs.info(archive.url)
    return _open_zip(archive, str([info.get(key) for key in ("size", "mtime", "ETag")]))


@lru_cache(4)
def _open_zip(archive: Location, edition: str) -> Any:
    from fsspec.implementations.zip import ZipFileSystem

    class Members(ZipFileSystem):
        @classmethod
        def _strip_protocol(cls, path: str) -> str:
            inner = path.removeprefix(archive.url + ZIP_MARK)
            return inner.strip("/")

    try:
        return Members(archive.fs.open(archive.url, "rb"))
    except zipfile.BadZipFile:
        raise InputError("it is not a whole zip archive; copy or download it again") from None

"""A file or folder, on this machine or at any fsspec URL."""

import json
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

import fsspec
from fsspec.core import split_protocol

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage import remote

ZIP_MARK = "!"
_ZIP_MEMBER = re.compile(r"(.*?\.zip)!(?:/(.*))?", re.IGNORECASE | re.DOTALL)
PathLike = str | os.PathLike[str]
_PASSWORD = re.compile(r"://[^/:]*:[^@]*@|\?.*=")
_TOKEN = re.compile(r"(?!(abfss?|az|wasbs?|s?ftp|ssh):).*://[^/]*@")
"""In the others, what precedes the @ is a container or a user."""
_CACHES = re.compile(r"((simplecache|filecache|blockcache|cached)(://)?::)+")
known: ContextVar[Mapping[str, int | bytes]] = ContextVar("known", default=MappingProxyType({}))
"""By URL, a file's size or its content, as discovery found it. Each saves a request."""


@dataclass(frozen=True, order=True)
class Location:
    """An absolute path or a URL. It means the same on every worker, and holds no credentials."""

    url: str

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        """From what a user wrote."""
        if isinstance(path, Location):
            return path
        text = os.fspath(path)
        text = text[cache.end() :] if (cache := _CACHES.match(text)) else text  # each is read once
        if member := re.fullmatch(r"zip://(.*?)::(.*)", text):
            return cls(f"{cls.of(member[2])}{ZIP_MARK}/{member[1]}".rstrip("/"))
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
        return split_protocol(self.url)[0] is None and not self.archive

    @property
    def archive(self) -> "Location | None":
        """The zip file that it lies in."""
        member = ZIP_MARK in self.url and _ZIP_MEMBER.fullmatch(self.url)
        return Location(member[1]) if member else None

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.url.replace(os.sep, "/").rpartition("/")[2]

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
        return split_protocol(self.url)[0] is not None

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
                return sorted(os.listdir(self.url))  # noqa: PTH208 - a Path for each is slow
            paths = self.fs.ls(self.url, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        own = self.fs._strip_protocol(self.url).rstrip("/")  # a console's marker of an empty folder
        return sorted({Location(p.rstrip("/")).name for p in paths if p.rstrip("/") != own})

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """A file's bytes, or a range of them."""
        if self.is_local:
            with Path(self.url).open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                return file.read(
                    max(min(size if stop is None else stop, size) - file.seek(start or 0), 0)
                )
        if isinstance(content := known.get().get(self.url), bytes):
            return content[start:stop]
        return bytes(self.fs.cat_file(self.url, start=start, end=stop))

    def write(self, content: bytes) -> None:
        """Write a file whole or not at all."""
        if not self.is_local:
            self.fs.pipe_file(self.url, content)
            return
        with self.replacing() as partial:
            partial.write_bytes(content)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local path to write, which takes this file's place if all goes well."""
        path = Path(self.url)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{secrets.token_hex(8)}.partial")
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def create(self, content: bytes) -> None:
        """Write a file, or raise `FileExistsError` if there is one."""
        if self.is_local:
            Path(self.url).parent.mkdir(parents=True, exist_ok=True)
            with Path(self.url).open("xb") as file:
                file.write(content)
        else:
            self.fs.pipe_file(self.url, content, mode="create")

    def remove(self) -> None:
        """Delete a file or a whole folder, if there is one."""
        with suppress(FileNotFoundError):  # fsspec's `rm` would take brackets for a pattern
            if not self.is_local:
                remote.at_once(self.fs.rm_file, self.fs.find(self.url), remote=True)
            elif (path := Path(self.url)).is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def read_json(self) -> Any:
        """A JSON file's content."""
        return json.loads(self.read())

    def write_json(self, content: Any) -> None:
        """Write JSON whole or not at all; equal content gives equal bytes."""
        self.write(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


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

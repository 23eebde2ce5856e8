"""Zip archives as folders: `session.zip!/BVP.csv`. Nothing is unpacked under its own name."""

import logging
import re
import zipfile
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from bsdtw_dask.errors import InputError

if TYPE_CHECKING:
    from bsdtw_dask.storage.location import Location

logger = logging.getLogger(__name__)

MARK = "!"
MEMBER = re.compile(r"(.*?\.zip)!(?:/(.*))?", re.IGNORECASE | re.DOTALL)
MOST_MEMBERS, LARGEST_RATIO, HARMLESS_BYTES = 100_000, 200, 2**28


def members_of(archive: "Location") -> dict[str, dict[str, Any]]:
    """The size and checksum of each file in it, by name."""
    members = [one for one in file_system(archive).zip.infolist() if not one.is_dir()]
    unpacked, packed = sum(one.file_size for one in members), archive.size()
    if len(members) > MOST_MEMBERS or unpacked > max(LARGEST_RATIO * packed, HARMLESS_BYTES):
        raise InputError(
            f"it claims {len(members):,} files of {unpacked / 1e9:.1f} GB, past the limit of "
            f"{MOST_MEMBERS:,} files and {LARGEST_RATIO} times its own size; unpack what you need"
        )
    safe = [one for one in members if not {"", ".", ".."} & {*re.split(r"[/\\]", one.filename)}]
    if outside := len(members) - len(safe):
        logger.warning("%s: %d files whose names lead out of it are left out", archive, outside)
    return {one.filename: {"size": one.file_size, "etag": one.CRC} for one in safe}


def file_system(archive: "Location") -> Any:
    """It takes the URLs of the archive's members."""
    info = archive.fs.info(archive.url)
    return _opened(archive, str([info.get(key) for key in ("size", "mtime", "ETag")]))


@lru_cache(4)
def _opened(archive: "Location", edition: str) -> Any:
    from fsspec.implementations.zip import ZipFileSystem

    class Members(ZipFileSystem):
        @classmethod
        def _strip_protocol(cls, path: str) -> str:
            inner = path.removeprefix(archive.url + MARK)
            return inner.strip("/")

    try:
        return Members(archive.fs.open(archive.url, "rb"))
    except zipfile.BadZipFile:
        raise InputError("it is not a whole zip archive; copy or download it again") from None

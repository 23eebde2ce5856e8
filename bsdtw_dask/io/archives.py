"""Zip archives as folders: `session.zip!/BVP.csv`. Nothing is unpacked under its own name."""

import logging
import re
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, zip_file_system

logger = logging.getLogger(__name__)

MOST_MEMBERS, LARGEST_RATIO, HARMLESS_BYTES = 100_000, 200, 2**28


def members_of(archive: Location) -> dict[str, dict[str, Any]]:
    """The size and checksum of each file in it, by name."""
    members = [one for one in zip_file_system(archive).zip.infolist() if not one.is_dir()]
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

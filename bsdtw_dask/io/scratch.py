"""Temporary folders. They may hold a patient's samples, so none may outlive its process.

Each is named after that process. So if one is killed, the next can tell what to clear.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.machine import this_machine

_NAME = re.compile(r"\.?bsdtw-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-\w+")


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A folder that only its owner can enter. In a `parent` of the user's, it is hidden."""
    _clear_once(parent)
    prefix = f"{'.' if parent else ''}bsdtw-{_machine()}-{os.getpid()}-"
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True) as path:
        yield Path(path)


def clear_scratch(parent: Path | None = None) -> None:
    """Delete the folders of this machine's processes that have ended."""
    with suppress(OSError):
        folder = parent or Path(tempfile.gettempdir())
        for name in filter(None, map(_NAME.fullmatch, os.listdir(folder))):  # noqa: PTH208
            if name["machine"] == _machine() and not _is_running(int(name["process"])):
                shutil.rmtree(folder / name[0], ignore_errors=True)


_clear_once = cache(clear_scratch)


@cache
def _machine() -> str:
    """It lasts across a boot, since a temporary folder may."""
    return fingerprint(*this_machine().values())[:8]


def _is_running(process: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)

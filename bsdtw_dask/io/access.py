"""Who may read what we write on a disk.

A new store or export is its owner's alone. In a store, the top folder decides: all that lies in it
is readable by whoever may enter, whatever the umask of the run, so one `chmod` shares it.
"""

import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_READABLE_FILE, _READABLE_FOLDER = 0o444, 0o555


def make_private_folder(path: str) -> bool:
    """Make a top folder, and say whether it is new. One that is there stays as it is."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        os.mkdir(path, 0o700)
        return True
    return False


def new_private_file(path: str) -> BinaryIO:
    """Open a new file that only its owner can read."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def new_inner_file(path: str) -> BinaryIO:
    """Open a new file below a top folder."""
    try:
        file = open(path, "xb")  # noqa: SIM115
    except FileNotFoundError:
        _make_inner_folder(os.path.dirname(path))
        file = open(path, "xb")  # noqa: SIM115
    _allow(path, _READABLE_FILE)
    return file


def inherit(new: str, replaced: str) -> None:
    """Give a file or folder the group and the permissions of the one that it replaces.

    It stays private if that one is another user's, or its group cannot be kept.
    """
    with suppress(OSError):
        old, own = os.stat(replaced), os.stat(new)
        if old.st_uid == own.st_uid:
            if old.st_gid != own.st_gid:
                os.chown(new, -1, old.st_gid)
            shutil.copystat(replaced, new)  # with any access control list
            os.utime(new)


def _make_inner_folder(path: str) -> None:
    if not os.path.isdir(parent := os.path.dirname(path)) and parent != path:
        _make_inner_folder(parent)
    with suppress(FileExistsError):
        os.mkdir(path)
        _allow(path, _READABLE_FOLDER)


def _allow(path: str, wanted: int) -> None:
    with suppress(OSError):  # some shares have no permissions to set
        if (mode := stat.S_IMODE(os.stat(path).st_mode)) & wanted != wanted:
            os.chmod(path, mode | wanted)

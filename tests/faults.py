"""Stopping a command at any step, and a disk that forgets what was not flushed."""

import contextlib
import os
import shutil
import stat
import threading
from pathlib import Path
from unittest import mock

from bsdtw_dask.io.location import Location
from bsdtw_dask.io.lock import LOCK_FOLDER


class Killed(BaseException):
    pass


@contextlib.contextmanager
def at_step(step, action):
    """Call `action` before every write, deletion or flush from that one on. Yields their count."""
    count, turn = [0], threading.Lock()

    def counted(function):
        def call(target, *arguments, **options):
            if LOCK_FOLDER not in str(target):
                with turn:
                    count[0] += 1
                    due = count[0] > step
                if due:
                    action()
            return function(target, *arguments, **options)

        return call

    with contextlib.ExitStack() as stack:
        for owner, name in ((Location, "write"), (Location, "create"), (Location, "remove")):
            stack.enter_context(mock.patch.object(owner, name, counted(getattr(owner, name))))
        yield count


@contextlib.contextmanager
def dying_after(steps):
    """So many files are written or deleted, and then no more, as if the process were gone."""

    def die():
        raise Killed

    with at_step(steps, die), contextlib.suppress(Killed):
        yield


class Disk:
    """A folder as POSIX promises it, and no better.

    A file's content is safe once the file was flushed, and its name once its folder was. When the
    power fails, each name that is not safe is as it was or as it is, and such content may be cut.
    """

    def __init__(self, folder, scratch):
        self.folder, self._scratch = Path(folder), Path(scratch)
        self._folders, self._turn = {}, threading.Lock()
        self.folder.mkdir(exist_ok=True)
        self._reset()

    def recording(self):
        return mock.patch.object(os, "fsync", self._flush)

    def cut_power(self, random):
        self._restore(self._hold(self.folder), survivor := self._scratch / "survivor", random)
        shutil.rmtree(self.folder)
        survivor.rename(self.folder)
        self._reset()

    def close(self):
        while self._folders:
            os.close(self._folders.popitem()[1])

    def _reset(self):
        self.close()
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._scratch.mkdir()
        self._names, self._safe = {}, set()
        for path in (self.folder, *self.folder.rglob("*")):
            self._keep(path)

    def _flush(self, descriptor):
        with self._turn:
            if (path := Path(f"/proc/self/fd/{descriptor}").readlink()).is_relative_to(self.folder):
                self._keep(path)

    def _keep(self, path):
        if (inode := self._hold(path)) in self._folders:
            self._names[inode] = self._listing(inode)
        else:
            self._safe.add(inode)

    def _hold(self, path, folder=None):
        """Its inode, which is kept from being used again."""
        about = os.stat(path, dir_fd=folder)
        if stat.S_ISDIR(about.st_mode):
            if about.st_ino not in self._folders:
                self._folders[about.st_ino] = os.open(path, os.O_RDONLY, dir_fd=folder)
        elif not (self._scratch / str(about.st_ino)).exists():
            os.link(path, self._scratch / str(about.st_ino), src_dir_fd=folder)
        return about.st_ino

    def _listing(self, inode):
        names = {}
        with contextlib.suppress(FileNotFoundError):
            for name in os.listdir(self._folders[inode]):  # noqa: PTH208
                with contextlib.suppress(FileNotFoundError):
                    names[name] = self._hold(name, self._folders[inode])
        return names

    def _restore(self, inode, target, random):
        if inode not in self._folders:
            content = (self._scratch / str(inode)).read_bytes()
            share = 1 if inode in self._safe else random.choice([0, 0.5, 1])
            target.write_bytes(content[: int(share * len(content))])
            return
        target.mkdir()
        safe, now = self._names.get(inode, {}), self._listing(inode)
        for name in sorted({*safe, *now} - {LOCK_FOLDER}):
            if child := random.choice([safe, now]).get(name):
                self._restore(child, target / name, random)

"""A lock that tells a second writer to wait, before it has done work in vain.

It is a courtesy: no store's safety rests on it, but on the manifest's conditional create. A writer
creates the next numbered file in the lock folder, and keeps renewing it. A lock lapses when its
process is gone or, seen from another machine, has been silent for `LEASE_SECONDS`.
"""

import json
import os
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.machine import this_machine

LOCK_FOLDER = ".lock"
LEASE_SECONDS = 60.0
RENEWAL_SECONDS = 10.0


class Lock:
    """Held for the length of a `with` block."""

    def __init__(self, store: Location) -> None:
        self._store, self._folder = store, store / LOCK_FOLDER
        self._number, self._identity, self._is_new = 0, _identity(), False
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> Self:
        self._is_new = self._store.make_private_folder()
        latest = self._latest()
        if latest and (holder := self._holder(latest)):
            raise self._busy(holder)
        self._number = latest + 1
        try:
            (self._folder / str(self._number)).create(self._claim())
        except FileExistsError:
            raise self._busy("one that has just started") from None
        if self._store.is_remote:
            self._check_condition()
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(OSError):  # a lock that cannot be removed lapses
            if self._is_ours():
                self._folder.remove()
            if self._is_new:
                Path(self._store.url).rmdir()  # only if nothing was written

    def _check_condition(self) -> None:
        """A server that lets a file be created twice would let two writers lose a commit."""
        with suppress(FileExistsError):
            (self._folder / str(self._number)).create(self._claim() + b"\n")
            self._folder.remove()
            raise InputError(
                f"{self._store}: this server, or the library that reaches it, ignores the "
                "condition that a file must be new (If-None-Match), so two runs could overwrite "
                "each other; upgrade both, or write the store to a disk and copy it there"
            )

    def _is_ours(self) -> bool:
        """A run that came and went has removed this one's file, or made another of that number."""
        try:
            claim = (self._folder / str(self._number)).read_json()
        except (FileNotFoundError, ValueError):
            return False
        return bool(claim.get("run") == self._identity["run"] and self._latest() == self._number)

    def _claim(self) -> bytes:
        return json.dumps(self._identity | {"renewed": time.time()}).encode()

    def _busy(self, holder: str) -> InputError:
        return InputError(
            f"{self._store}: another run is writing here ({holder}); wait for it, or choose "
            f"another output. A dead run's lock lapses within {LEASE_SECONDS:.0f} s"
        )

    def _latest(self) -> int:
        return max((int(name) for name in self._folder.children() if name.isdigit()), default=0)

    def _holder(self, number: int) -> str | None:
        file = self._folder / str(number)
        try:
            try:
                claim = file.read_json()
            except ValueError:  # created but not yet written
                age = time.time() - file.fs.modified(file.url).timestamp()
                return "one that has just started" if age < RENEWAL_SECONDS else None
        except FileNotFoundError:
            return None
        if all(claim.get(key, ours) == ours for key, ours in _machine().items()):
            alive = _is_running(claim)
        else:
            alive = time.time() - claim["renewed"] < LEASE_SECONDS
        return f"process {claim['pid']} on {claim['host']}" if alive else None

    def _renew(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with suppress(Exception):  # whatever fails, the next time may work
                if self._is_ours():
                    (self._folder / str(self._number)).write(self._claim())


def _machine() -> dict[str, str]:
    """A claim from before the last boot is as another machine's."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return this_machine() | {"boot": str(boot.exists() and boot.read_text())}


def _identity() -> dict[str, Any]:
    process = {"pid": os.getpid(), "started": psutil.Process().create_time()}
    return _machine() | process | {"run": secrets.token_hex(8)}


def _is_running(claim: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(claim["pid"])
        same = abs(process.create_time() - claim["started"]) < 2  # ids are reused
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False

"""Whether a cluster can do the work and, if it cannot, why."""

import logging
import pickle
import pkgutil
import platform
import time
from typing import Any
from weakref import WeakKeyDictionary

from bsdtw_dask.errors import InputError
from bsdtw_dask.version import __version__

logger = logging.getLogger(__name__)

MIN_MEMORY, ENOUGH_MEMORY = 400 * 2**20, 900 * 10**6
"""Bytes for a worker. Below the first it cannot hold its libraries."""
CHECK_SECONDS = 1.0
PAUSED_SECONDS, NO_WORKERS_SECONDS, REMINDER_SECONDS = 30.0, 300.0, 60.0
"""Limits on how long all workers may be paused or gone, and the time between reminders."""
RESUME = "then run the same command again to resume"
_VERSION = "bsdtw_dask.version:__version__"
_checked: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


class ClusterMonitor:
    """Checks a cluster now and then during one stage."""

    def __init__(self, client: Any, task: Any) -> None:
        self._client = client
        self._by_value = _is_pickled_by_value(task)
        self._working = self._reminded = time.monotonic()
        self._checked_at = -CHECK_SECONDS
        self._workers: dict[str, Any] = {}
        self._smallest, self._had_workers = float("inf"), False

    @property
    def threads(self) -> int:
        """The cluster's threads at the last check."""
        return sum(worker["nthreads"] for worker in self._workers.values())

    def check(self) -> None:
        """Raise if it would compute something else, or has stopped for good. Call it often."""
        if time.monotonic() - self._checked_at >= CHECK_SECONDS:
            self._check()
            self._checked_at = time.monotonic()

    def note_work(self) -> None:
        """Record that some worker is working."""
        self._working = self._reminded = time.monotonic()
        self._had_workers = True

    def _check(self) -> None:
        known = self._workers
        self._workers = self._client.scheduler_info(n_workers=-1)["workers"]
        self._check_versions()
        if self._by_value and (new := list(self._workers.keys() - known.keys())):
            self._check_python(new)
        limits = [one["memory_limit"] for one in self._workers.values() if one["memory_limit"]]
        self._smallest = min([self._smallest, *limits])
        now = time.monotonic()
        if self._smallest < MIN_MEMORY:
            raise self.memory_error("a worker cannot hold its libraries")
        if any(worker.get("status") != "paused" for worker in self._workers.values()):
            self.note_work()
        elif self._workers and now - self._working > PAUSED_SECONDS:
            raise self.memory_error("every worker has paused for lack of memory")
        elif (
            self._had_workers
            and now - self._working > NO_WORKERS_SECONDS
            and not is_elastic(self._client)
        ):
            raise InputError(f"all workers are gone; see their logs, start some, {RESUME}")
        elif now - self._reminded > REMINDER_SECONDS:
            self._reminded = now
            logger.warning("the scheduler has no workers; waiting for some")

    @property
    def has_enough_memory(self) -> bool:
        """Whether a worker's death can be put down to what it was given."""
        return self._smallest >= ENOUGH_MEMORY

    def memory_error(self, what: str) -> InputError:
        """The error for workers with too little memory."""
        limit = f" in {self._smallest / 2**20:.0f} MiB" if self._smallest < float("inf") else ""
        return InputError(
            f"{what}{limit}; give each at least 1 GiB with `dask worker --memory-limit`, or use "
            f"fewer --workers, {RESUME}"
        )

    def _check_versions(self) -> None:
        """Ask by a function of the standard library, since our package might be absent there."""
        checked = _checked.setdefault(self._client, set())
        if "scheduler" not in checked:
            try:
                found = self._client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
            except ImportError as error:
                found = error
            check_version(__version__, found, "the scheduler")
            checked.add("scheduler")
        for address, found in self._ask(
            self._workers.keys() - checked, pkgutil.resolve_name, _VERSION
        ):
            check_version(__version__, found, "a worker")
            checked.add(address)

    def _check_python(self, workers: list[str]) -> None:
        for _, found in self._ask(workers, platform.python_version_tuple):
            if tuple(found[:2]) != platform.python_version_tuple()[:2]:
                raise InputError(
                    f"your function is sent as code, which a worker's Python {'.'.join(found)} "
                    "cannot run; use that Python here, or install the function on the workers"
                )

    def _ask(self, workers: Any, *call: Any) -> list[tuple[str, Any]]:
        """Call a function on some workers. One that does not answer is left to the scheduler."""
        answers = (
            self._client.run(*call, workers=list(workers), on_error="return") if workers else {}
        )
        return [
            (address, answer)
            for address, answer in answers.items()
            if isinstance(answer, ImportError) or not isinstance(answer, Exception)
        ]


def check_version(ours: str, theirs: Any, whose: str) -> None:
    """Refuse a process that would compute something else, or could not unpack a task."""
    if theirs != ours:
        held = "none at all" if isinstance(theirs, ImportError) else theirs
        raise InputError(
            f"this is bsdtw-dask {ours}, but {whose} has {held}; install the same version on the "
            "scheduler and on every worker"
        )


def is_elastic(client: Any) -> bool:
    """Whether its cluster asks for workers as it needs them."""
    return getattr(client.cluster, "_adaptive", None) is not None


def _is_pickled_by_value(task: Any) -> bool:
    try:
        return b"__main__" in pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError):
        return True

"""Running batches of work on the active Dask client, or on Dask's local scheduler without one."""

import ctypes
import os
import platform
import queue
import sys
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT

from bsdtw_dask.dataflow.executor import health
from bsdtw_dask.dataflow.executor.progress import listener
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.remote import in_background
from bsdtw_dask.version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")

TASKS_PER_THREAD, MIN_THREADS = 4, 32
"""Only so many tasks are submitted ahead: few for the scheduler, and enough to call for workers."""
BYTES_AHEAD = 2**23
"""And only so much of their input, which the scheduler holds several times."""
FEWEST_TASKS = 16
"""For a cluster that may grow. A job that is cut no finer than that takes seconds anyway."""
WAVE, WAVE_TASK = 2**12, 64
"""Recordings in one wave; and on a large cluster, for each task that it should have."""
MOST_WAVES = 32
"""Each wave searches the store's lists, so with more, time would grow faster than the job."""
RETRIES = 2
"""A task raises only if it could not write, which may pass."""
KILLED = "it killed its worker each time; look for a corrupt file, or give workers more memory"


_is_local = ContextVar("is_local", default=False)


@contextmanager
def locally(is_needed: bool = True) -> Iterator[None]:
    """Run tasks in this process's threads, for input that no other process can reach."""
    token = _is_local.set(is_needed or _is_local.get())
    try:
        yield
    finally:
        _is_local.reset(token)


def active_client() -> Any:
    """The user's `distributed.Client`, or None."""
    if "distributed" in sys.modules and not _is_local.get():
        try:
            return sys.modules["distributed"].default_client()
        except ValueError:
            pass
    return None


def tasks_wanted() -> int:
    """The best number of tasks for a stage. A cluster that we did not start may still grow."""
    if (client := active_client()) is None:
        return TASKS_PER_THREAD * CPU_COUNT
    with _scheduler_errors(client):
        threads = sum(client.nthreads().values())
    fixed = type(client.cluster).__name__ == "LocalCluster" and not health.is_elastic(client)
    return max(TASKS_PER_THREAD * threads, 0 if fixed and threads else FEWEST_TASKS)


def waves(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    """So many at a time that the command's memory is bounded, and a cluster is still kept busy."""
    size = max(WAVE, WAVE_TASK * tasks_wanted()) if len(items) > WAVE else WAVE
    count = min(-(-len(items) // size), MOST_WAVES)
    return (items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count))


def batched(
    items: Iterable[Item], cost: Callable[[Item], float], budget: float
) -> Iterator[list[Item]]:
    """Consecutive items, as many at a time as the budget allows and at least one."""
    batch: list[Item] = []
    spent = 0.0
    for item in items:
        if batch and spent + cost(item) > budget:
            yield batch
            batch, spent = [], 0.0
        batch.append(item)
        spent += cost(item)
    if batch:
        yield batch


def run(
    stage: str,
    function: Callable[[list[Item]], Result],
    batches: Sequence[list[Item]],
    on_killed: Callable[[Item], Result] | None = None,
) -> Iterator[Result]:
    """The result of `function` for each batch, as they finish.

    A batch that keeps killing workers is run again an item at a time, and `on_killed` stands in
    for the culprit. Without it, that is an error.
    """
    if not batches:
        return
    report, client = listener.get(), active_client()
    name = "bsdtw-" + "-".join(stage.lower().split())
    report(stage, 0, len(batches))
    if client is None:
        results = _run_locally(name, function, batches)
    else:
        results = _run_isolating_crashes(client, name, function, batches, on_killed)
    for done, result in enumerate(results, 1):
        report(stage, min(done, len(batches)), len(batches))
        yield result


def run_in_order(
    stage: str, function: Callable[[list[Item]], Result], batches: Sequence[list[Item]]
) -> Iterator[Result]:
    """As `run`, but each result waits for those before it."""
    early: dict[int, Result] = {}
    following = 0
    for index, result in run(
        stage, partial(_numbered, function), [[pair] for pair in enumerate(batches)]
    ):
        early[index] = result
        while following in early:
            yield early.pop(following)
            following += 1


def _numbered(
    function: Callable[[list[Item]], Result], batch: list[tuple[int, list[Item]]]
) -> tuple[int, Result]:
    return batch[0][0], function(batch[0][1])


def _run_locally(
    name: str, function: Callable[..., Result], batches: Sequence[Any]
) -> Iterator[Result]:
    wave = tasks_wanted()
    scheduler = "threads" if _is_local.get() else dask.config.get("scheduler", "threads")
    if scheduler == "threads":  # by its name, Dask would import all of `distributed` to find it
        scheduler = dask.threaded.get if len(batches) > 1 else dask.get
    for first in range(0, len(batches), wave):
        tasks = (delayed(name, function, batch) for batch in batches[first : first + wave])
        yield from dask.compute(*tasks, scheduler=scheduler)


def delayed(name: str, function: Callable[[list[Item]], Result], batch: list[Item]) -> Any:
    """One task, as a Dask collection."""
    return dask.delayed(_Call(function, batch), name=name, pure=False)(dask_key_name=_key(name))


def _run_isolating_crashes(
    client: Any,
    name: str,
    function: Callable[[list[Item]], Result],
    batches: Sequence[list[Item]],
    on_killed: Callable[[Item], Result] | None,
) -> Iterator[Result]:
    killed = list[list[Item]]()
    monitor = health.ClusterMonitor(client, function)
    run_on = partial(_run_on, client, monitor, name, function)
    yield from run_on(batches, killed)
    if not killed:
        return
    if on_killed is None or not monitor.has_enough_memory:
        raise monitor.memory_error("workers kept dying")
    suspects = [batch for batch in killed if len(batch) == 1]
    singles = [[item] for batch in killed if len(batch) > 1 for item in batch]
    yield from run_on(singles, suspects)
    for suspect in suspects:
        guilty = [suspect] if len(suspects) == 1 else []
        if not guilty:  # it may only have shared a worker with the culprit
            yield from run_on([suspect], guilty)
        yield from (on_killed(item) for (item,) in guilty)


def _run_on(
    client: Any,
    monitor: health.ClusterMonitor,
    name: str,
    function: Callable[[list[Item]], Result],
    batches: Sequence[list[Item]],
    killed: list[list[Item]],
) -> Iterator[Result]:
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps, loads

    waiting = deque(batches)
    running: dict[str, _Submitted] = {}
    finished = queue.SimpleQueue[str]()
    on_bytes = partial(_on_bytes, dumps(function))
    try:
        with _scheduler_errors(client):
            while True:
                monitor.check()
                while waiting and _has_room(running.values(), monitor.threads):
                    content = dumps(batch := waiting.popleft())
                    future = client.submit(
                        _Call(on_bytes, content), key=_key(name), retries=RETRIES
                    )
                    running[future.key] = _Submitted(future, batch, len(content))
                    future.add_done_callback(lambda done: finished.put(done.key))
                if not running:
                    return
                try:
                    future, batch, _ = running[finished.get(timeout=health.CHECK_SECONDS)]
                except queue.Empty:
                    continue
                monitor.note_work()  # a worker may come and go between two looks
                fetched = in_background(future.result)  # it may be lost, and wait for a new worker
                while not wait([fetched], health.CHECK_SECONDS).done:
                    monitor.check()
                del running[future.key]
                if isinstance(fetched.exception(), KilledWorker):
                    killed.append(batch)
                else:
                    yield loads(fetched.result())
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel([one.future for one in running.values()])


class _Submitted(NamedTuple):
    future: Any
    batch: list[Any]
    size: int
    """Of the batch, in bytes."""


def _has_room(running: Collection[_Submitted], threads: int) -> bool:
    """Whether another task may be submitted. Every thread gets one, however large they are."""
    if len(running) >= TASKS_PER_THREAD * max(threads, MIN_THREADS):
        return False
    return len(running) <= threads or sum(one.size for one in running) < BYTES_AHEAD


def _on_bytes(function: bytes, batch: bytes) -> bytes:
    """A task and its result travel as bytes, or the scheduler would build all their objects."""
    from distributed.protocol.pickle import dumps, loads

    return dumps(loads(function)(loads(batch)))


@contextmanager
def _scheduler_errors(client: Any) -> Iterator[None]:
    """Turn the many errors that a lost scheduler causes into one message."""
    from distributed.comm import CommClosedError

    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
            raise
        raise InputError(f"the scheduler was lost; start it again, {health.RESUME}") from None


def _key(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"


class _Call:
    """A task. It is opaque, so that Dask does not search its items for keys."""

    def __init__(self, function: Callable[..., Any], batch: Any) -> None:
        self._function, self._batch, self._version = function, batch, __version__

    def __call__(self) -> Any:
        health.check_version(self._version, __version__, "a worker")  # it may just have joined
        _keep_freed_memory()
        return self._function(self._batch)


@cache
def _keep_freed_memory() -> None:
    """Let glibc reuse up to 64 MB in a Dask worker, as it would in any other process.

    Dask starts workers with a setting that returns every freed array to the system, and the page
    faults then cost as much as the engine does.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)

"""Running batches of work on the active Dask client, or on Dask's local scheduler without one."""

import ctypes
import itertools
import os
import platform
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import dask

from bsdtw_dask.dataflow.progress import listener
from bsdtw_dask.errors import InputError
from bsdtw_dask.version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")

TASKS_A_THREAD = 4
"""Only this many tasks are submitted ahead, so the graph stays small whatever the cohort."""
RETRIES = 2
"""A task raises only if it could not write, which may pass."""
KILLED = "it killed its worker each time; look for a corrupt file, or give workers more memory"


def active_client() -> Any:
    """The user's `distributed.Client`, or None."""
    if "distributed" in sys.modules:
        try:
            return sys.modules["distributed"].default_client()
        except ValueError:
            pass
    return None


def threads() -> int:
    """How many tasks can run at once."""
    client = active_client()
    return max(sum(client.nthreads().values()), 1) if client else os.cpu_count() or 1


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
        check_versions(client)
        results = _isolating_killers(client, name, function, batches, on_killed)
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
    wave = TASKS_A_THREAD * threads()
    for first in range(0, len(batches), wave):
        yield from dask.compute(
            *(delayed(name, function, b) for b in batches[first : first + wave])
        )


def delayed(name: str, function: Callable[[list[Item]], Result], batch: list[Item]) -> Any:
    """One task, as a Dask collection."""
    return dask.delayed(_Call(function, batch), name=name, pure=False)(dask_key_name=_key(name))


def _isolating_killers(
    client: Any,
    name: str,
    function: Callable[[list[Item]], Result],
    batches: Sequence[list[Item]],
    on_killed: Callable[[Item], Result] | None,
) -> Iterator[Result]:
    killed: list[list[Item]] = []
    yield from _run_on(client, name, function, batches, killed)
    if not killed:
        return
    if on_killed is None:
        raise InputError(f"{name}: workers kept dying; give them more memory, and run this again")
    suspects = [batch for batch in killed if len(batch) == 1]
    singles = [[item] for batch in killed if len(batch) > 1 for item in batch]
    yield from _run_on(client, name, function, singles, suspects)
    for suspect in suspects:
        guilty = [suspect] if len(suspects) == 1 else []
        if not guilty:  # it may only have shared a worker with the culprit
            yield from _run_on(client, name, function, [suspect], guilty)
        yield from (on_killed(item) for (item,) in guilty)


def _run_on(
    client: Any,
    name: str,
    function: Callable[[list[Item]], Result],
    batches: Sequence[list[Item]],
    killed: list[list[Item]],
) -> Iterator[Result]:
    from distributed import KilledWorker, as_completed

    waiting, running, finishing = iter(batches), dict[Any, list[Item]](), as_completed()
    room = TASKS_A_THREAD * threads()
    try:
        for done in itertools.count(1):
            if done % 256 == 0:  # the cluster may have grown
                room = TASKS_A_THREAD * threads()
            for batch in itertools.islice(waiting, max(room - len(running), 0)):
                future = client.submit(_Call(function, batch), key=_key(name), retries=RETRIES)
                running[future] = batch
                finishing.add(future)
            if not running:
                return
            future = next(finishing)
            batch = running.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                killed.append(batch)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _key(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"


class _Call:
    """A task. It is opaque, so that Dask does not search its items for keys."""

    def __init__(self, function: Callable[..., Any], batch: Any) -> None:
        self._function, self._batch, self._version = function, batch, __version__

    def __call__(self) -> Any:
        if self._version != __version__:  # a worker that joined after `check_versions`
            raise _mismatch(self._version, __version__)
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


def check_versions(client: Any) -> None:
    """Refuse workers that would compute something else."""

    def version() -> str:  # sent by value, so it also runs where the package is absent
        import importlib

        try:
            return str(importlib.import_module("bsdtw_dask.version").__version__)
        except ImportError:
            return "none at all"

    for found in client.run(version, on_error="ignore").values():
        if found != __version__:
            raise _mismatch(__version__, found)


def _mismatch(ours: str, theirs: str) -> InputError:
    return InputError(
        f"this is bsdtw-dask {ours}, but a worker has {theirs}; install the same version on both"
    )

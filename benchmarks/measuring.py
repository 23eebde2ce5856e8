"""Timing side by side, peak memory, and printing the result."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import psutil

data_folder = click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
BSDTW = (sys.executable, "-m", "bsdtw_dask")


def side_by_side(rounds: int, **calls: Callable[[], object]) -> dict[str, float]:
    """Median seconds of each call. They take turns, so a busy machine slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - began)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


class Cost(NamedTuple):
    """Of a command."""

    seconds: float
    megabytes: float
    """The most resident memory that any one of its processes held."""
    own_megabytes: float
    """Likewise, of the command's own process."""
    output: str


def cost_of(*command: object, **options: Any) -> Cost:
    """Run a command to its end."""
    began, peak, own = time.perf_counter(), 0, 0
    with (
        tempfile.TemporaryFile("w+") as printed,  # a pipe would fill up
        psutil.Popen(list(map(str, command)), stdout=printed, **options) as process,
    ):
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                own = max(own, _peak_bytes(process))
                peak = max(peak, own, *map(_peak_bytes, process.children(recursive=True)))
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                process.wait(0.05)
        seconds = time.perf_counter() - began
        printed.seek(0)
        output = printed.read()
    if process.returncode:
        raise click.ClickException(f"{command} ended with status {process.returncode}")
    return Cost(seconds, peak / 1e6, own / 1e6, output)


def _peak_bytes(process: psutil.Process) -> int:
    """Linux remembers the peak; elsewhere it is sampled."""
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def print_table(names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, ready for the docs."""
    print("| " + " | ".join(names) + " |\n|" + "---|" * len(names))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()

"""Who spends the processor's time in a run: the command, the scheduler or the workers."""

import contextlib
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import psutil
from distributed import Client

import bsdtw_dask
from benchmarks import open_sets
from benchmarks.measuring import BSDTW, cost_of, data_folder, print_table
from benchmarks.scaling import LONG_HOURS, SHORT_SECONDS, write_recordings

WORKERS, ROUNDS = 2, 3


class Cluster(NamedTuple):
    """A scheduler and its workers, each in a process of its own."""

    address: str
    scheduler: psutil.Popen
    workers: list[psutil.Popen]


class Shares(NamedTuple):
    """Seconds of the processor."""

    command: float
    scheduler: float
    workers: float


@contextlib.contextmanager
def started_cluster() -> Iterator[Cluster]:
    """Start one on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    on_loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with contextlib.ExitStack() as stack:

        def start(*arguments: object) -> psutil.Popen:
            command = [sys.executable, "-m", "dask", *map(str, arguments), *on_loopback]
            process = stack.enter_context(psutil.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)
            return process

        scheduler = start("scheduler", "--port", port)
        workers = [start("worker", address, "--nthreads", 1, "--no-nanny") for _ in range(WORKERS)]
        with Client(address) as client:
            client.wait_for_workers(WORKERS)
        yield Cluster(address, scheduler, workers)


def shares_of_run(cluster: Cluster, files: Path) -> Shares:
    """Run some files into a new store, with the Zarr view."""

    def spent() -> np.ndarray:
        own = psutil.Process().cpu_times()
        others = [sum(one.cpu_times()[:2]) for one in (cluster.scheduler, *cluster.workers)]
        return np.array([own.children_user + own.children_system, others[0], sum(others[1:])])

    results, before = files.with_suffix(".zarr"), spent()
    arguments = "run", files, "-o", results, "--scheduler", cluster.address
    cost_of(*BSDTW, *arguments, stderr=subprocess.DEVNULL)
    shares = Shares(*spent() - before)
    shutil.rmtree(results)
    return shares


def measure(cluster: Cluster, files: Path, few: Path) -> list[str]:
    """Medians. The command's start-up is what it takes for a `few` short files, in turns."""
    runs = [[shares_of_run(cluster, one) for one in (few, files)] for _ in range(ROUNDS)]
    start_up, whole = (Shares(*row) for row in np.median(runs, axis=0))
    command = whole.command - start_up.command
    seconds = start_up.command, command, whole.scheduler, whole.workers
    ratios = whole.workers / command, whole.workers / whole.scheduler
    return [*(f"{one:.2f}" for one in seconds), *(f"{one:.0f}" for one in ratios)]


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print the table in docs/performance.md."""
    source, fs = open_sets.long_signal(data, "bidmc")
    bsdtw_dask.detect(source, fs)  # compile
    cohorts = {
        "20 of 50 hours": (20, 3600 * LONG_HOURS),
        "10,000 of 2 minutes": (10_000, SHORT_SECONDS),
    }
    with tempfile.TemporaryDirectory() as name, started_cluster() as cluster:
        work = Path(name)
        few = write_recordings(work / "few", source, fs, 2 * WORKERS, SHORT_SECONDS)
        shares_of_run(cluster, few)  # the workers import the package
        names = ["Recordings", "Start-up, s", "Command, s", "Scheduler, s", "Workers, s"]
        print_table(
            [*names, "Workers over command", "Workers over scheduler"],
            (
                [what, *measure(cluster, write_recordings(work / what, source, fs, *size), few)]
                for what, size in cohorts.items()
            ),
        )


if __name__ == "__main__":
    main()

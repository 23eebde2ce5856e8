"""What it costs to add one recording, and to remove one, in a small store and in a large one."""

import itertools
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table

SECONDS, FS = 430, 25
"""About 500 beats a recording."""
ROUNDS = 9


def write(folder: Path, first: int, count: int) -> None:
    """Recordings that all differ."""
    folder.mkdir()
    samples = np.round(500 * bsdtw_dask.simulate(SECONDS, FS).samples)
    for index in range(first, first + count):
        noise = np.random.default_rng(index).integers(-3, 4, len(samples))
        np.savez(folder / f"{index * 7919 % 100_003}.npz", fs=FS, PLETH=samples + noise)


def files_of(store: Path) -> dict[tuple[Path, int], int]:
    """The size of each file, by its path and time."""
    states = {file: file.stat() for file in store.rglob("*") if file.is_file()}
    return {(file, state.st_mtime_ns): state.st_size for file, state in states.items()}


def cost(store: Path, *arguments: object) -> tuple[float, float]:
    """A command's seconds, and the share of the store's bytes that it wrote."""
    before = files_of(store)
    seconds = cost_of(*BSDTW, *arguments, stderr=subprocess.DEVNULL).seconds
    written = sum(size for key, size in files_of(store).items() if key not in before)
    return seconds, written / sum(before.values())


def changes(folder: Path, sizes: tuple[int, ...], view: bool) -> Iterator[list[str]]:
    """Medians of `ROUNDS`, in which the stores take turns. Removals are spread over the store."""
    costs = defaultdict(list)
    for turn, size in itertools.product(range(ROUNDS), sizes):
        store, night = folder / f"{size}.zarr", folder / f"{size}-{view}-{turn}"
        if not turn:
            switch = "--zarr-view" if view else "--no-zarr-view"
            cost_of(
                *BSDTW, "run", folder / str(size), "-o", store, switch, stderr=subprocess.DEVNULL
            )
        write(night, size + view * ROUNDS + turn, 1)
        costs["Add one", size].append(cost(store, "run", night, "-o", store))
        names = bsdtw_dask.open_cohort(store).recordings
        name = names[(2 * turn + 1) * len(names) // (2 * ROUNDS)]
        costs["Remove one", size].append(cost(store, "remove", store, "--recording", name))
        (folder / str(size) / f"{name}.npz").unlink(missing_ok=True)
    for (change, size), found in sorted(costs.items()):
        seconds, share = np.median(found, axis=0)
        ratio = seconds / np.median(costs[change, sizes[0]], axis=0)[0]
        megabytes = sum(files_of(folder / f"{size}.zarr").values()) / 1e6
        figures = f"{megabytes:,.0f}", f"{share:.2%}", f"{seconds:.1f}", f"{ratio:.2f}"
        yield [change, "yes" if view else "no", f"{size:,}", *figures]


@click.command(help=__doc__)
@click.argument("sizes", nargs=-1, type=int)
def main(sizes: tuple[int, ...]) -> None:
    """Print the table in docs/performance.md."""
    sizes = sizes or (1_000, 30_000)
    with tempfile.TemporaryDirectory() as name:
        for size in sizes:
            write(Path(name) / str(size), 0, size)
        print_table(
            [
                "Change",
                "View",
                "Recordings",
                "Store, MB",
                "Written",
                "Seconds",
                "Over the smallest",
            ],
            (row for view in (False, True) for row in changes(Path(name), sizes, view)),
        )


if __name__ == "__main__":
    main()

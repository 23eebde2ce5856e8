"""What it costs to add one recording to a small store and to a large one."""

import tempfile
from pathlib import Path

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table

SECONDS, FS = 430, 25
"""About 500 beats a recording."""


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


def addition(size: int) -> list[str]:
    """The median of three additions, by the command."""
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        write(folder / "old", 0, size)
        cost_of(*BSDTW, "run", folder / "old", "-o", store := folder / "results.zarr")
        for night in range(3):
            write(folder / str(night), size + night, 1)
            before = files_of(store)
            seconds = cost_of(*BSDTW, "run", folder / str(night), "-o", store).seconds
            costs.append(
                (seconds, sum(n for key, n in files_of(store).items() if key not in before))
            )
        (seconds, written), whole = np.median(costs, axis=0), sum(before.values())
        beats = bsdtw_dask.open_results(store).sizes["beat"]
    return [
        f"{size:,}",
        f"{beats:,}",
        f"{whole / 1e6:.0f}",
        f"{written / 1e6:.1f}",
        f"{seconds:.1f}",
    ]


@click.command(help=__doc__)
@click.argument("sizes", nargs=-1, type=int)
def main(sizes: tuple[int, ...]) -> None:
    """Print the table in docs/performance.md."""
    names = ["Recordings", "Beats", "Store, MB", "Written for one more, MB", "Seconds"]
    print_table(names, map(addition, sizes or (1_000, 10_000)))


if __name__ == "__main__":
    main()

"""A run on a user's own Zarr, beside one on a cohort store with the same samples."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
import zarr

import bsdtw_dask
from benchmarks import open_sets
from benchmarks.measuring import BSDTW, Cost, cost_of, data_folder, print_table, side_by_side

HOURS_EACH = 10
CHUNKS = {
    "an hour of one": (1, 1.0),
    "all of one": (1, HOURS_EACH),
    "5 minutes of 100": (100, 1 / 12),
}
"""The subjects and the hours in one chunk."""


def write_array(
    path: Path, source: np.ndarray, fs: float, subjects: int, chunks: tuple[int, float]
) -> Path:
    """Each subject is from another place in the source. The codec is Zarr's default."""
    length, hour = round(HOURS_EACH * 3600 * fs), round(3600 * fs)
    group = zarr.open_group(path, mode="w", attributes={"fs": fs})
    array = group.create_array(
        "ppg",
        shape=(subjects, length),
        chunks=(chunks[0], round(chunks[1] * hour)),
        dtype=source.dtype,
        dimension_names=("subject", "time"),
    )
    for first in range(0, subjects, chunks[0]):
        starts = 104_729 * np.arange(first, min(first + chunks[0], subjects))[:, None]
        for start in range(0, length, step := max(array.chunks[1], hour)):
            places = (starts + np.arange(start, start + step)) % len(source)
            array[first : first + chunks[0], start : start + step] = source[places]
    return path


def run(signals: Path) -> Cost:
    """With two workers, start-up included."""
    cost = cost_of(*BSDTW, "run", signals, "-o", signals.parent / "results.zarr", "--workers", 2)
    shutil.rmtree(signals.parent / "results.zarr")
    return cost


def speeds(work: Path, source: np.ndarray, fs: float, rounds: int) -> list[list[str]]:
    """Of 1,000 hours in each chunking, over that from a cohort store."""
    stores = {
        name: write_array(work / f"{number}.zarr", source, fs, 100, chunks)
        for number, (name, chunks) in enumerate(CHUNKS.items())
    }
    bsdtw_dask.ingest(work / "0.zarr", cohort := work / "cohort.zarr")
    calls = {name: partial(run, store) for name, store in (stores | {"cohort": cohort}).items()}
    seconds = side_by_side(rounds, **calls)
    for store in (*stores.values(), cohort):
        shutil.rmtree(store)
    ours = seconds.pop("cohort")
    return [
        [str(source.dtype), name, f"{own:.1f}", f"{ours:.1f}", f"{ours / own:.2f}"]
        for name, own in seconds.items()
    ]


@click.command()
@data_folder
@click.option("--part", type=click.Choice(["speed", "memory"]), help="Run only this.")
@click.option("--rounds", default=3, show_default=True)
def main(data: Path, part: str | None, rounds: int) -> None:
    """The signal is bidmc's PPG, as a monitor's 12 bits and as floats."""
    source, fs = open_sets.long_signal(data, "bidmc")
    counts = (4095 * (source - source.min()) / np.ptp(source)).round().astype(np.int16)
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        if part != "memory":
            names = "Type", "A chunk", "In place, s", "Cohort store, s", "Speed over the store's"
            kinds = counts, source.astype(np.float32)
            print_table(names, (row for one in kinds for row in speeds(work, one, fs, rounds)))
        if part != "speed":
            costs = {
                HOURS_EACH * count: run(write_array(work / "a.zarr", counts, fs, count, (1, 1)))
                for count in (100, 1000)
            }
            rows = (
                [f"{hours:,}", *(f"{number:.0f}" for number in cost[:3])]
                for hours, cost in costs.items()
            )
            print_table(("Hours", "Seconds", "Peak MB", "Of the command, MB"), rows)


if __name__ == "__main__":
    main()

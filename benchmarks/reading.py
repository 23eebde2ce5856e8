"""Peak memory of `bsdtw ingest` for a recording of 7.2 hours and of 72, in three formats."""

import tempfile
from pathlib import Path

import click
import edfio
import numpy as np
import pyarrow as pa
from pyarrow import csv

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table
from benchmarks.scaling import write_recordings

FS = 125


def write(kind: str, folder: Path, hours: float) -> Path:
    """One simulated recording."""
    source = bsdtw_dask.simulate(3600, FS).samples
    if kind == "WFDB":
        return write_recordings(folder / "record", source, FS, 1, 3600 * hours)
    samples, file = np.resize(source, round(3600 * hours * FS)), folder / f"record.{kind.lower()}"
    if kind == "EDF":
        edfio.Edf([edfio.EdfSignal(samples, FS, label="PLETH")]).write(file)
    else:
        csv.write_csv(
            pa.table({"time": np.arange(len(samples)) / FS, "PLETH": samples.round(4)}), file
        )
    return file


def row(kind: str) -> list[str]:
    """Both lengths, each through one worker process."""
    costs = []
    for hours in (7.2, 72):
        with tempfile.TemporaryDirectory() as folder:
            source = write(kind, Path(folder), hours)
            costs.append(
                cost_of(*BSDTW, "ingest", source, "-o", f"{folder}/c.zarr", "--workers", 1)
            )
    short, long = (cost.megabytes for cost in costs)
    return [kind, f"{short:.0f}", f"{long:.0f}", f"{long / short:.2f}", f"{costs[1].seconds:.1f}"]


@click.command(help=__doc__)
def main() -> None:
    """Needs 2 GB of temporary space."""
    print_table(
        ["Format", "7.2 h, MB", "72 h, MB", "Ratio", "72 h, seconds"],
        map(row, ("WFDB", "EDF", "CSV")),
    )


if __name__ == "__main__":
    main()

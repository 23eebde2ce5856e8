"""Peak memory of `bsdtw ingest` for 7.2 hours and for 72, in the formats that stream."""

import shutil
import tempfile
from pathlib import Path

import click
import edfio
import h5py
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
    elif kind == "HDF5":
        with h5py.File(file, "w") as content:
            content["ppg"], content["fs"] = samples, FS
    else:
        times, file = np.arange(len(samples)) / FS, folder / "record.csv"
        times[len(times) // 2 :] *= 1 + 0.1 * (kind == "CSV, resampled")
        csv.write_csv(pa.table({"time": times, "PLETH": samples.round(4)}), file)
    if kind == "CSV in a zip":
        return Path(shutil.make_archive(str(folder / "session"), "zip", folder, file.name))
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
        map(row, ("WFDB", "EDF", "HDF5", "CSV", "CSV in a zip", "CSV, resampled")),
    )


if __name__ == "__main__":
    main()

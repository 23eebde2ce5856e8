"""Memory and time for one long-form table of 20 patients, at two lengths.

python -m benchmarks.long_form [--format csv] [--hours 7 --hours 72]
"""

import tempfile
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table

PATIENTS, FS, SECONDS = 20, 25, 600
"""Each has a pressure at this rate, and a heart rate each second. Rows are sorted by time."""


def write_table(file: Path, hours: float) -> int:
    """Returns the number of rows."""
    lines = [
        bsdtw_dask.simulate(SECONDS, FS, signal="abp", seed=k).samples for k in range(PATIENTS)
    ]
    is_rate = np.tile(np.arange(FS + 1) == FS, SECONDS)
    values = np.full((len(is_rate), PATIENTS), 72.0)
    values[~is_rate] = np.round(lines, 1).T
    milliseconds = (1000 * (np.cumsum(~is_rate) - 1) // FS).repeat(PATIENTS)
    table = pa.table(
        {
            "patient_id": np.tile([f"p{k:02}" for k in range(PATIENTS)], len(is_rate)),
            "signal": np.where(is_rate, "HR", "ABP").repeat(PATIENTS),
            "value": values.ravel(),
            "time": milliseconds,
        }
    )
    parts = round(3600 * hours / SECONDS)
    with (csv.CSVWriter if file.suffix == ".csv" else pq.ParquetWriter)(
        file, table.schema
    ) as writer:
        for part in range(parts):
            times = milliseconds + 1000 * (1710410400 + part * SECONDS)
            writer.write_table(table.set_column(3, "time", pa.array(times)))
    return parts * len(table)


@click.command()
@click.option("--format", "ending", type=click.Choice(["csv", "parquet"]), default="csv")
@click.option("--hours", multiple=True, type=float, default=[7, 72], help="Of each patient.")
def main(ending: str, hours: list[float]) -> None:
    """Run each table in a process of its own."""
    rows = []
    for length in hours:
        with tempfile.TemporaryDirectory() as folder:
            count = write_table(file := Path(folder, f"ward.{ending}"), length)
            cost = cost_of(*BSDTW, "run", file, "-o", store := Path(folder, "r.zarr"))
            found = bsdtw_dask.query(store, "select count(*), sum(beats) from recordings").iloc[0]
        about = f"{length:g}", f"{count:,}", int(found.iloc[0]), f"{int(found.iloc[1]):,}"
        rows.append([*about, f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}"])
    print_table(["Hours", "Rows", "Recordings", "Beats", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()

"""A group-by over 100 million beats beside DuckDB on Parquet, one recording, and a report."""

import tempfile
from pathlib import Path

import click
import duckdb
import numpy as np
import pyarrow as pa

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table, side_by_side
from bsdtw_dask.analysis.tables import open_table
from bsdtw_dask.analysis.variability import Windowing
from bsdtw_dask.methods.engine.epochs import Tally
from bsdtw_dask.storage import publishing
from bsdtw_dask.storage.arrays import write_chunk
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import Results

BEATS_EACH = 10_000
GROUP_BY = "select recording, avg(ibi), count(*) from {} where quality >= 0.5 group by recording"


def write_store(path: Path, recordings: int) -> None:
    """The detected beats of one simulated recording for each, jittered so that none repeats."""
    location, random = Location(str(path)), np.random.default_rng(0)
    one = bsdtw_dask.detect(bsdtw_dask.simulate(BEATS_EACH, 64, noise=0.05).samples, 64).head(
        BEATS_EACH
    )
    seconds, count = float(one.time[-1]), recordings * BEATS_EACH
    attributes = {"version": bsdtw_dask.__version__, "cohort": ["cohort"]}
    attributes["settings"] = {"template": None, "channel": [], "signal": None}
    publishing.begin(location, attributes)
    arrays = publishing.beat_arrays(count, 0)
    for first in range(0, count, publishing.CHUNK):
        owners, rows = np.divmod(np.arange(first, min(first + publishing.CHUNK, count)), BEATS_EACH)
        jitter = random.normal(0, 1e-3, len(rows))
        columns = {name: column.values[rows] + jitter for name, column in one.items()} | {
            "series_index": owners
        }
        for name, metadata in arrays.items():
            values = columns.get(name, np.full(len(rows), np.nan)).astype(metadata["data_type"])
            write_chunk(location / name, metadata, first, values)
    table = []
    for index in range(recordings):
        tally, usable = (
            Tally(usable_intervals=BEATS_EACH),
            round(1000 * seconds * random.uniform(0.8, 1)),
        )
        tally.milliseconds |= {"usable": usable, "noise": round(1000 * seconds) - usable}
        about = {"fs": 64.0, "duration": seconds, "metadata": {"ward": f"ward {index % 12}"}}
        table.append(
            publishing.Row(
                f"r{index:05}",
                f"s{index:05}",
                "PLETH",
                "ppg",
                beat_count=BEATS_EACH,
                tally=tally,
                **about,
            )
        )
    publishing.finish(location, attributes, arrays, publishing.series_table(table))


@click.command(help=__doc__)
@click.option("--recordings", default=10_000, show_default=True, help="Of 10,000 beats each.")
def main(recordings: int) -> None:
    """Needs 8 GB of temporary space."""
    with tempfile.TemporaryDirectory() as folder:
        large, small, parquet = (
            Path(folder) / name for name in ("large.zarr", "small.zarr", "beats.parquet")
        )
        write_store(large, recordings)
        write_store(small, 30)
        _write_parquet(large, parquet)
        seconds = side_by_side(
            3,
            ours=lambda: bsdtw_dask.query(large, GROUP_BY.format("beats")),
            parquet=lambda: duckdb.connect().sql(GROUP_BY.format(f"'{parquet}'")).df(),
        )
        seconds |= side_by_side(
            15,
            large=lambda: bsdtw_dask.select_beats(large, recording=f"r{recordings // 2:05}"),
            small=lambda: bsdtw_dask.select_beats(small, recording="r00015"),
        )
        memory = cost_of(*BSDTW, "query", large, GROUP_BY.format("beats")).megabytes
        windows = cost_of(
            *BSDTW, "query", large, "select ward, median(rmssd) from windows group by ward"
        )
        report = cost_of(*BSDTW, "report", large, "-o", page := Path(folder) / "report.html")
        print_table(
            [f"{recordings * BEATS_EACH:,} beats", "Seconds", "Beside", "Peak MB"],
            [
                [
                    "Group by recording",
                    f"{seconds['ours']:.2f}",
                    f"{seconds['ours'] / seconds['parquet']:.1f} times DuckDB on Parquet",
                    f"{memory:.0f}",
                ],
                [
                    "One recording's beats",
                    f"{seconds['large']:.3f}",
                    f"{seconds['large'] / seconds['small']:.1f} times a store of 30",
                    "",
                ],
                [
                    "RMSSD by ward, as a command",
                    f"{windows.seconds:.1f}",
                    "",
                    f"{windows.megabytes:.0f}",
                ],
                [
                    "Report, without waveforms",
                    f"{report.seconds:.1f}",
                    f"{page.stat().st_size / 1e6:.1f} MB page",
                    f"{report.megabytes:.0f}",
                ],
            ],
        )


def _write_parquet(store: Path, file: Path) -> None:
    """DuckDB's own Parquet, with its defaults."""
    table, names = (
        open_table(Results.of(store), "beats", Windowing()),
        ["recording", "ibi", "quality"],
    )
    duckdb.from_arrow(
        pa.RecordBatchReader.from_batches(table.schema(names), table.batches(names))
    ).write_parquet(str(file))


if __name__ == "__main__":
    main()

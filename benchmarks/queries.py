"""A group-by over 100 million beats beside DuckDB on Parquet, one recording, and a report."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import duckdb
import numpy as np
import pyarrow as pa

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table, side_by_side
from bsdtw_dask.dataflow.tables.beats import algorithm
from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.dataflow.transaction import changing
from bsdtw_dask.dataflow.update import Goal, update_tables
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.storage.parts import BEATS, part_rows
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.series import Figures, Segment, Series
from bsdtw_dask.tables.arguments import subset_of
from bsdtw_dask.tables.arrow import ArrowTable
from bsdtw_dask.tables.beats import beats_table

BEATS_EACH, SEGMENT_BEATS, TASK_BEATS = 10_000, 4_500, 100_000
"""The last two are what a run makes of them: an hour's beats, and a day's."""
GROUP_BY = "select recording, avg(ibi), count(*) from {} group by recording"
BY_WARD = "select ward, median(rmssd) from windows group by ward"
ONE = "select avg(ibi) from beats where subject = 's{:05}'"
BY_KIND = "select ward, kind, sum(stop - start) from episodes group by all"
STUDY = "select ward, avg(breathing_rate), avg(fibrillation), avg(ppv) from windows group by ward"


def write_store(path: Path, recordings: int, each: int | None = None) -> None:
    """The detected beats of one simulated recording for each, jittered so that none repeats."""
    random, each = np.random.default_rng(0), each or BEATS_EACH
    samples = bsdtw_dask.simulate(each, 64, noise=0.05).samples
    one = bsdtw_dask.detect(samples, 64, keep_doubtful=True).head(each)
    seconds, rows, slices = float(one.time[-1]), [], []
    settings = Settings().stated() | {"channel": [], "signal": None}
    about = {"version": bsdtw_dask.__version__, "algorithm": algorithm(), "settings": settings}

    def segments(first: int, stop: int) -> Iterator[tuple[str, dict]]:
        for index in range(first, stop):
            jitter, usable = random.normal(0, 1e-3, each), seconds * random.uniform(0.8, 1)
            beats = {n: v.values + jitter for n, v in one.items() if v.dtype.kind == "f"}
            row = Series(f"r{index:05}", f"s{index:05}", "PLETH", "ppg", fs=64.0, duration=seconds)
            row.metadata, row.digest = {"ward": f"ward {index % 12}"}, str(index)
            row.detected = row.reviewed = Figures(
                each, each, 0.18 * each, usable, noise_seconds=seconds - usable
            )
            row.algorithm, row.found_by, row.arrival = about["algorithm"], about["version"], index
            rows.append(row)
            for start in range(0, each, SEGMENT_BEATS):
                part = {
                    name: column[start : start + SEGMENT_BEATS] for name, column in beats.items()
                }
                row.segments.append(Segment.unedited(fingerprint(index, start), len(part["time"])))
                yield row.segments[-1].key, part

    with changing(Location(str(path)), RESULTS, "run") as transaction:
        transaction.begin(about | {"cohort": ["cohort"], "libraries": {}, "zarr_view": False})
        snapshot = transaction.snapshot
        table, size, step = snapshot.tables[BEATS], part_rows(recordings * each), TASK_BEATS // each
        for first in range(0, recordings, step):
            slices += table.parts.write(1, segments(first, min(first + step, recordings)), size)
        transaction.snapshot = snapshot.with_tables(table.changed(slices))
        transaction.change(series=snapshot.series.changed(rows))
        update_tables(transaction, [row.recording for row in rows], Goal(derived_tables()), None)
        transaction.commit()


@click.command(help=__doc__)
@click.option("--recordings", default=10_000, show_default=True, help="Of 10,000 beats each.")
def main(recordings: int) -> None:
    """Needs 8 GB of temporary space."""
    with tempfile.TemporaryDirectory() as folder:
        large, small, parquet = (
            Path(folder) / name for name in ("large.zarr", "small.zarr", "beats.parquet")
        )
        print_table(
            ["Breathing, fibrillation and `ppv`, in 4 minutes: beats", "Seconds", "Peak MB"],
            (_study(Path(folder) / f"{n}.zarr", n) for n in (recordings // 200, recordings // 20)),
        )
        write_store(large, recordings)
        write_store(small, 30)
        _write_parquet(large, parquet)
        opened, subject = bsdtw_dask.open_results(large), f"s{recordings // 2:05}"
        seconds = side_by_side(
            3,
            ours=lambda: bsdtw_dask.query(large, GROUP_BY.format("beats")),
            xarray=lambda: opened.ibi.groupby("recording").mean().compute(),
            windows=lambda: bsdtw_dask.query(large, BY_WARD),
            study=lambda: bsdtw_dask.query(large, STUDY),
            episodes=lambda: bsdtw_dask.query(large, BY_KIND),
            parquet=lambda: duckdb.connect().sql(GROUP_BY.format(f"'{parquet}'")).df(),
        )
        seconds |= side_by_side(
            15,
            large=lambda: bsdtw_dask.select_beats(large, recording=f"r{recordings // 2:05}"),
            small=lambda: bsdtw_dask.select_beats(small, recording="r00015"),
            large_sql=lambda: bsdtw_dask.query(large, ONE.format(recordings // 2)),
            opening=lambda: bsdtw_dask.open_results(large),
            sel=lambda: float(opened.sel(subject=subject).ibi.mean()),
            small_sql=lambda: bsdtw_dask.query(small, ONE.format(15)),
        )
        memory = cost_of(*BSDTW, "query", large, GROUP_BY.format("beats")).megabytes
        windows = cost_of(*BSDTW, "query", large, BY_WARD)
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
                    "SQL on one subject",
                    f"{seconds['large_sql']:.3f}",
                    f"{seconds['large_sql'] / seconds['small_sql']:.1f} times a store of 30",
                    "",
                ],
                ["`open_results`", f"{seconds['opening']:.3f}", "", ""],
                [
                    "`sel` of one subject, and its mean",
                    f"{seconds['sel']:.3f}",
                    f"{seconds['sel'] / seconds['large_sql']:.1f} times the same in SQL",
                    "",
                ],
                [
                    "`groupby` of recording",
                    f"{seconds['xarray']:.1f}",
                    f"{seconds['xarray'] / seconds['ours']:.1f} times the same in SQL",
                    "",
                ],
                [
                    "RMSSD by ward",
                    f"{seconds['windows']:.1f}",
                    f"{seconds['windows'] / seconds['ours']:.1f} times the group-by",
                    f"{windows.megabytes:.0f}",
                ],
                *(
                    [
                        label,
                        f"{seconds[name]:.1f}",
                        f"{seconds[name] / seconds['ours']:.1f} times the group-by",
                        "",
                    ]
                    for name, label in (
                        ("study", "Breathing, fibrillation and `ppv` by ward"),
                        ("episodes", "Episodes by ward"),
                    )
                ),
                [
                    "Report, without waveforms",
                    f"{report.seconds:.1f}",
                    f"{page.stat().st_size / 1e6:.1f} MB page",
                    f"{report.megabytes:.0f}",
                ],
            ],
        )


def _study(store: Path, recordings: int) -> list[str]:
    write_store(store, recordings)
    cost = cost_of(*BSDTW, "query", store, STUDY, "--window-minutes", 4)
    return [f"{recordings * BEATS_EACH:,}", f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}"]


def _write_parquet(store: Path, file: Path) -> None:
    """DuckDB's own Parquet, with its defaults."""
    table = ArrowTable(beats_table(subset_of(store), keep_doubtful=False))
    names = ["recording", "ibi"]
    duckdb.from_arrow(
        pa.RecordBatchReader.from_batches(table.schema(names), table.batches(names))
    ).write_parquet(str(file))


if __name__ == "__main__":
    main()

"""Whole cohorts through `bsdtw run`: many short recordings, long ones, and one worker or two."""

import shutil
import tempfile
import time
from pathlib import Path

import click
import edfio
import numpy as np
import pyarrow as pa
from distributed import Client, LocalCluster
from pyarrow import csv

import bsdtw_dask
from benchmarks import open_sets
from benchmarks.measuring import BSDTW, cost_of, data_folder, print_table, side_by_side

LONG_HOURS, SHORT_SECONDS = 50, 120


def write_recordings(
    folder: Path, source: np.ndarray, fs: float, count: int, seconds: float, kind: str = "WFDB"
) -> Path:
    """Each from another place in the source, at the 12 bits of a monitor."""
    folder.mkdir()
    digital = (4095 * (source - source.min()) / np.ptp(source)).round().astype("<i2")
    for index in range(count):
        samples = digital[(np.arange(round(seconds * fs)) + 7919 * index) % len(digital)]
        if kind == "EDF":
            signal = edfio.EdfSignal(samples, fs, label="PLETH", physical_range=(-32768, 32767))
            edfio.Edf([signal]).write(folder / f"r{index}.edf")
        elif kind == "CSV":
            columns = {"time": np.arange(len(samples)) / fs, "PLETH": samples}
            csv.write_csv(pa.table(columns), folder / f"r{index}.csv")
        else:
            samples.tofile(folder / f"r{index}.dat")
            header = f"r{index} 1 {fs:g} {len(samples)}\nr{index}.dat 16 1024/NU 12 0 0 0 0 PLETH\n"
            (folder / f"r{index}.hea").write_text(header)
    return folder


def stored(folder: Path) -> tuple[int, float]:
    """Objects and megabytes."""
    sizes = [file.stat().st_size for file in folder.rglob("*") if file.is_file()]
    return len(sizes), sum(sizes) / 1e6


def end_to_end(work: Path, source: np.ndarray, fs: float, count: int, seconds: float) -> list[str]:
    """From files to results with two workers, start-up included."""
    files = write_recordings(work / "files", source, fs, count, seconds)
    results = work / "results.zarr"
    cost = cost_of(*BSDTW, "run", files, "-o", results, "--workers", 2)
    beats, signals = bsdtw_dask.open_results(results).sizes["beat"], stored(results / "cohort")
    rest = np.subtract(stored(results), signals)
    for folder in (files, results):
        shutil.rmtree(folder)
    sizes = [f"{objects:,.0f}, {megabytes:,.0f}" for objects, megabytes in (signals, rest)]
    return [
        f"{count:,} x {seconds / 3600:.3g} h",
        f"{beats:,}",
        f"{cost.seconds:.1f}",
        f"{cost.megabytes:.0f}",
        *sizes,
    ]


def from_format(work: Path, source: np.ndarray, fs: float, kind: str, hours: int) -> list[str]:
    """Two workers, start-up included, beside the bare engine on one core just before and after."""
    count, results = hours // LONG_HOURS, work / "results.zarr"
    files = write_recordings(work / "files", source, fs, count, 3600 * LONG_HOURS, kind)
    sample = np.resize(source, round(3600 * LONG_HOURS * fs))
    calls = {"engine": lambda: bsdtw_dask.detect(sample, fs)}
    if kind == "CSV":
        calls["parse"] = lambda: csv.read_csv(files / "r0.csv", csv.ReadOptions(use_threads=False))
    before = side_by_side(3, **calls)
    seconds = cost_of(*BSDTW, "run", files, "-o", results, "--workers", 2).seconds
    bare = {n: count * (one + before[n]) / 2 for n, one in side_by_side(3, **calls).items()}
    for folder in (files, results):
        shutil.rmtree(folder)
    share = f"{bare['engine'] / seconds / 2:.0%}"
    over_parse = f"{2 * seconds / sum(bare.values()):.1f}" if kind == "CSV" else ""
    return [f"{kind}, {hours:,} h", f"{seconds:.1f}", share, over_parse]


def very_many(work: Path, source: np.ndarray, fs: float, count: int) -> list[str]:
    """A run, a query and a report, each in seconds and the command's own peak megabytes."""
    files = write_recordings(work / "files", source, fs, count, SHORT_SECONDS)
    results = work / "results.zarr"
    costs = [
        cost_of(*BSDTW, "run", files, "-o", results, "--workers", 2),
        cost_of(*BSDTW, "query", results, "select recording, median(ibi) from beats group by 1"),
        cost_of(*BSDTW, "report", results, "-o", work / f"{count}.html"),
    ]
    for folder in (files, results):
        shutil.rmtree(folder)
    return [f"{count:,}", *(f"{one.seconds:.1f}, {one.own_megabytes:,.0f}" for one in costs)]


def zarr_to_zarr(work: Path, source: np.ndarray, fs: float, hours: int) -> None:
    """On a cluster that is already up, beside the bare engine on the same signal."""
    files = write_recordings(work / "files", source, fs, hours // LONG_HOURS, 3600 * LONG_HOURS)
    cohort, seconds = bsdtw_dask.ingest(files, work / "cohort.zarr"), {1: [], 2: [], "bare": []}
    sample = cohort.signal("r0", "PLETH").values
    warm_up = bsdtw_dask.ingest(
        write_recordings(work / "few", source, fs, 8, 3600), work / "few.zarr"
    )
    for workers in (1, 2) * 2:
        with (
            LocalCluster(
                n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0"
            ) as cluster,
            Client(cluster),
        ):
            bsdtw_dask.detect_cohort(warm_up, work / "results.zarr", overwrite=True)
            began = time.perf_counter()
            bsdtw_dask.detect_cohort(cohort, work / "results.zarr", overwrite=True)
            seconds[workers].append(time.perf_counter() - began)
        seconds["bare"].append(
            side_by_side(2, one=lambda: bsdtw_dask.detect(sample, fs))["one"] * len(cohort)
        )
    one, two, bare = (np.median(times) for times in seconds.values())
    print_table(
        [
            f"{hours} h, Zarr to Zarr",
            "Seconds",
            "Of the bare engine's rate, per worker",
            "Speed-up",
        ],
        [
            ["One worker", f"{one:.1f}", f"{bare / one:.0%}", ""],
            ["Two", f"{two:.1f}", f"{bare / two / 2:.0%}", f"{one / two:.2f}"],
        ],
    )


@click.command(help=__doc__)
@data_folder
@click.option(
    "--part", type=click.Choice(["files", "formats", "zarr", "many"]), help="Only one table."
)
def main(data: Path, part: str | None) -> None:
    """Needs 15 GB of temporary space. The slow table, `many`, is made only if it is asked for."""
    source, fs = open_sets.long_signal(data, "bidmc")
    bsdtw_dask.detect(source, fs)  # compile
    cohorts = [
        (1000, SHORT_SECONDS),
        (10_000, SHORT_SECONDS),
        (2, 3600 * LONG_HOURS),
        (20, 3600 * LONG_HOURS),
    ]
    with tempfile.TemporaryDirectory() as work:
        if part in (None, "files"):
            names = [
                "Recordings",
                "Beats",
                "Seconds",
                "Peak MB",
                "Signals: objects, MB",
                "Results: objects, MB",
            ]
            print_table(names, (end_to_end(Path(work), source, fs, *cohort) for cohort in cohorts))
        if part in (None, "formats"):
            sizes = {"WFDB": 1000, "EDF": 1000, "CSV": 1000}
            print_table(
                [
                    "Files to results",
                    "Seconds",
                    "Of the bare engine's rate, per worker",
                    "Over pyarrow's parse and the engine",
                ],
                (from_format(Path(work), source, fs, *size) for size in sizes.items()),
            )
        if part in (None, "zarr"):
            zarr_to_zarr(Path(work), source, fs, 500)
        if part == "many":
            print_table(
                ["Recordings", "Run: seconds, MB", "Query: seconds, MB", "Report: seconds, MB"],
                (very_many(Path(work), source, fs, count) for count in (10_000, 100_000)),
            )


if __name__ == "__main__":
    main()

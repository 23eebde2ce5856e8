"""NeuroKit2's detector as a plugin on two workers, beside the same function by itself."""

import tempfile
from pathlib import Path

import click
from distributed import Client, LocalCluster

import bsdtw_dask
from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table, side_by_side
from benchmarks.scaling import write_recordings
from pipelines.example_plugin.bsdtw_example import neurokit

RECORDINGS, HOURS = 20, 10


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """By itself it is given each whole recording, already in memory."""
    source, fs = open_sets.long_signal(data, "bidmc")
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
    ):
        files = write_recordings(Path(folder) / "files", source, fs, RECORDINGS, 3600 * HOURS)
        cohort, results = bsdtw_dask.ingest(files, f"{folder}/c.zarr"), f"{folder}/r.zarr"
        samples = cohort.signal("r0", "PLETH").values
        seconds = side_by_side(
            3,
            alone=lambda: [neurokit(samples, fs) for _ in range(RECORDINGS)],
            ours=lambda: bsdtw_dask.detect_cohort(cohort, results, method=neurokit, overwrite=True),
        )
    share = f"{seconds['alone'] / seconds['ours'] / 2:.0%}"
    print_table(
        [f"NeuroKit2's peaks, {RECORDINGS * HOURS} h", "Seconds", "Of twice its own speed"],
        [
            ["By itself, on one core", f"{seconds['alone']:.1f}", ""],
            ["On two workers, with landmarks, quality and stores", f"{seconds['ours']:.1f}", share],
        ],
    )


if __name__ == "__main__":
    main()

"""The commands that write stores: `run`, `ingest` and `features`."""

import dataclasses
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_notice, print_values
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.errors import InputError

if TYPE_CHECKING:
    from bsdtw_dask.dataflow.detecting import Run
    from bsdtw_dask.dataflow.ingesting import Intake
    from bsdtw_dask.storage.catalogue import Problem
    from bsdtw_dask.storage.cohort import Cohort
    from bsdtw_dask.storage.location import Location

SOME_FAILED = 1
SMALL_BYTES, SMALL_SECONDS = 2**22, 4 * 3600
"""One source, or a cohort, below this is done before worker processes could start."""
MAX_SKIPPED = 10


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="RESULTS.zarr", help="The results store.")
@options.method
@click.option(
    "--accelerometer/--no-accelerometer",
    default=True,
    help="Follow a PPG through motion, where a recording has one.  [default: on]",
)
@click.option("--ecg", is_flag=True, help="Also find R peaks, and time each pulse against them.")
@click.option("--config", metavar="FILE", help="TOML settings. The command line wins over them.")
@options.reading
@options.cluster
@click.option(
    "--chunk-minutes", type=float, metavar="M", help="Signal a task. Never changes the beats."
)
@options.zarr_view
@options.refresh
@options.overwrite
def run(inputs: tuple[str, ...], output: str, config: str | None, **given: Any) -> None:
    """Find the beats of every pulse channel.

    INPUT is a cohort store, or files, folders, globs and fsspec URLs. Running the same command
    again resumes it, and computes only what is new.
    """
    from bsdtw_dask.dataflow.detecting import execute
    from bsdtw_dask.storage.location import Location

    began = time.perf_counter()
    if config:
        from bsdtw_dask.cli.config import with_config

        given = with_config(given, config)
    cluster, location = ClusterOptions.take(given), Location.of(output)
    source, job = prepare_run(inputs, **given)
    with cluster.started(is_small(source), detecting=True):
        outcome = execute(source, location, job)
    elapsed = f"{outcome.computed:,} channels in {time.perf_counter() - began:.1f} s"
    print_summary(location, {"computed now": elapsed, "results": output})
    report_problems(outcome.problems)


def print_summary(location: "Location", more: dict[str, str]) -> None:
    """Print a store's totals, and the warnings about its recordings."""
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.ui.text.totals import series_warnings, totals

    results = Results.of(location)
    warned = series_warnings(results)
    print_values(totals(results, warned) | more)
    for recording, channel, warnings in warned[:MAX_SKIPPED]:
        print_notice(f"warning: {recording}, {channel}: {warnings}")
    if len(warned) > MAX_SKIPPED:
        print_notice(
            f"warning: {len(warned) - MAX_SKIPPED} more, in the column warnings of recordings"
        )


def prepare_run(
    inputs: Sequence[str],
    *,
    fs: float | None,
    channel: Sequence[str],
    signal: str | None,
    metadata: str | None,
    chunk_minutes: float | None = None,
    refresh: bool = False,
    overwrite: bool = False,
    key: str | None = None,
    zarr_view: bool | None = None,
    **settings: Any,
) -> tuple["Cohort | Intake", "Run"]:
    """Check all that can be checked before a cluster is started."""
    from bsdtw_dask.dataflow.detecting import Run, selection_for
    from bsdtw_dask.dataflow.ingesting import Intake
    from bsdtw_dask.methods.settings import parse_settings
    from bsdtw_dask.readers.study.subjects import SubjectTable
    from bsdtw_dask.storage.cohort import open_cohort
    from bsdtw_dask.storage.location import Location
    from bsdtw_dask.storage.root import format_of

    chosen = parse_settings(settings)
    selection = selection_for(chosen, channel, signal)
    job = Run(chosen, selection, chunk_minutes, overwrite, refresh, zarr_view=zarr_view)
    stores = [path for path in inputs if format_of(Location.of(path))]
    if not stores:
        return Intake.of(inputs, fs, job.selection, metadata, refresh, key), job
    if len(inputs) > 1:
        raise InputError(f"{stores[0]}: a store must be the only input; `bsdtw ingest` adds to one")
    cohort = open_cohort(inputs[0])
    if fs is not None:
        print_notice("note: --fs has no effect on a cohort store")
    table = SubjectTable.read(Location.of(metadata), key) if metadata else None
    return cohort, dataclasses.replace(job, subjects=table)


def is_small(source: "Cohort | Intake") -> bool:
    """Whether threads in this process will do."""
    from bsdtw_dask.storage.cohort import Cohort, entries_of

    if isinstance(source, Cohort):
        return (
            sum(c.seconds + 600 for entry in entries_of(source) for c in entry.channels)
            < SMALL_SECONDS
        )
    return len(source.sources) == 1 and source.sources[0].size < SMALL_BYTES


def report_problems(problems: Sequence["Problem"]) -> None:
    """List the recordings that were skipped or failed, and set the exit status."""
    skipped = [problem for problem in problems if problem.status == "skipped"]
    for problem in skipped[:MAX_SKIPPED]:
        print_notice(f"skipped: {problem.reason}")
    if len(skipped) > MAX_SKIPPED:
        print_notice(f"skipped: {len(skipped) - MAX_SKIPPED} more")
    for problem in problems:
        if problem.status == "failed":
            print_notice(f"failed: {problem.reason}")
    if len(problems) > len(skipped):
        click.get_current_context().exit(SOME_FAILED)


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="COHORT.zarr", help="The cohort store.")
@options.reading
@options.cluster
@options.refresh
@options.overwrite
def ingest(sources: tuple[str, ...], output: str, **given: Any) -> None:
    """Copy recordings into a cohort store, to analyse many times.

    SOURCE is a file, folder, glob or fsspec URL: WFDB, EDF, Vital, MAT, HDF5, NumPy, Parquet, Zarr,
    NetCDF, BIOPAC, Avro, zip or text. Ingesting again adds what is new, and leaves the rest.
    """
    from bsdtw_dask.dataflow.ingesting import Intake, ingest_store
    from bsdtw_dask.readers.channels import Selection
    from bsdtw_dask.storage.location import Location

    cluster, location = ClusterOptions.take(given), Location.of(output)
    selection = Selection.of(given["channel"], given["signal"], pulses_only=False)
    intake = Intake.of(
        sources, given["fs"], selection, given["metadata"], given["refresh"], given["key"]
    )
    with cluster.started(is_small(intake)):
        ingested = ingest_store(location, intake, given["overwrite"])
    entries = ingested.snapshot.catalogue.rows(status=["ok"])
    channels = [channel for entry in entries for channel in entry.channels]
    print_values(
        {
            "recordings": f"{len(entries):,}",
            "added now": f"{ingested.added:,}",
            "channels": f"{len(channels):,}",
            "hours of signal": f"{sum(channel.seconds for channel in channels) / 3600:,.2f}",
            "cohort": output,
        }
    )
    report_problems(ingested.problems)


@click.command()
@options.results
@click.option(
    "--family",
    "families",
    multiple=True,
    metavar="NAME",
    help="Such as width or indices, or 'paper' for the 852. Repeatable.  [default: all]",
)
@options.cluster
@options.overwrite
def features(results: str, families: tuple[str, ...], overwrite: bool, **given: Any) -> None:
    """Measure 852 features of every beat, and 13 derivative points and indices.

    They go into the results store, where `export --table features` and `query` reach them.
    """
    from bsdtw_dask.dataflow.measuring_features import compute_features, warn_of_widening
    from bsdtw_dask.methods.features.definitions import choose_families, features_in
    from bsdtw_dask.storage.features import FEATURE_BEATS
    from bsdtw_dask.storage.results import Results

    store, chosen = Results.of(results), choose_families(families)
    if not families and not overwrite:
        warn_of_widening(store)
    with ClusterOptions.take(given).started(small=store.count <= 2 * FEATURE_BEATS):
        compute_features(store.location, chosen, overwrite)
    count = len(features_in(chosen))
    print_values(
        {"beats": f"{store.count:,}", "features": str(count), "families": ", ".join(chosen)}
    )

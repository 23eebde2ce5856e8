"""The commands that write stores: `run`, `ingest` and `features`."""

import time
from typing import Any

import click

from bsdtw_dask.cli import options, outcomes
from bsdtw_dask.cli.console import print_values
from bsdtw_dask.cli.options import ClusterOptions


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
@options.config
@options.reading
@options.arranging
@options.cluster
@click.option(
    "--chunk-minutes", type=float, metavar="M", help="Signal a task. Never changes the beats."
)
@options.zarr_view
@options.refresh
@options.overwrite
@options.for_schedulers
@options.allow_known_failures
def run(
    inputs: tuple[str, ...],
    output: str,
    config: str | None,
    as_json: bool,
    allow_known_failures: bool,
    **given: Any,
) -> None:
    """Find the beats of every pulse channel.

    INPUT is a cohort store, or files, folders, globs and fsspec URLs. Running the same command
    again resumes it, and computes only what is new or has grown.
    """
    from bsdtw_dask.commands.run import execute
    from bsdtw_dask.commands.run_options import is_small, prepare_run
    from bsdtw_dask.io.location import Location

    began = time.perf_counter()
    _return_freed_memory()
    with outcomes.errors_as_json(as_json):
        if config:
            from bsdtw_dask.cli.config import with_config

            given = with_config(given, config)
        cluster, location = ClusterOptions.take(given), Location.of(output)
        source, job = prepare_run(inputs, store=location, **given)
        with cluster.started(job.dry_run or is_small(source), detecting=not job.dry_run):
            outcome = execute(source, location, job)
    report = outcome.report
    if as_json:
        outcomes.print_json(outcome.as_json() | {"dry_run": job.dry_run, "store": location.url})
    elif job.dry_run:
        more = {"to compute": outcome.recordings, "to remove": outcome.removed}
        outcomes.print_plan(report, {name: outcomes.listed(some) for name, some in more.items()})
    else:
        elapsed = f"{outcome.computed:,} channels in {time.perf_counter() - began:.1f} s"
        done = {"inputs": outcomes.report_in_words(report), "computed now": elapsed}
        outcomes.print_summary(location, done | {"results": output})
    outcomes.report_problems(report.problems, allow_known_failures and not report.newly_failed)


def _return_freed_memory() -> None:
    """With Arrow's own allocator, a run would hold half as much again for each recording."""
    import pyarrow as pa

    pa.set_memory_pool(pa.system_memory_pool())


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="COHORT.zarr", help="The cohort store.")
@options.config
@options.reading
@options.arranging
@options.cluster
@options.refresh
@options.overwrite
@options.for_schedulers
@options.allow_known_failures
def ingest(
    sources: tuple[str, ...],
    output: str,
    config: str | None,
    dry_run: bool,
    as_json: bool,
    allow_known_failures: bool,
    **given: Any,
) -> None:
    """Copy recordings into a cohort store, to analyse many times.

    SOURCE is a file, folder, glob or fsspec URL: WFDB, EDF, Vital, MAT, HDF5, NumPy, Parquet, Zarr,
    NetCDF, BIOPAC, Avro, HL7, BedMaster, JSON lines, zip or text. Ingesting again adds what is new,
    and leaves the rest.
    """
    from bsdtw_dask.cohort.intake.options import Intake
    from bsdtw_dask.commands.ingest import ingest_store
    from bsdtw_dask.commands.run_options import READING
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.readers.channels import Selection

    with outcomes.errors_as_json(as_json):
        if config:
            from bsdtw_dask.cli.config import with_config

            given = with_config(given, config)
        cluster, location = ClusterOptions.take(given), Location.of(output)
        selection = Selection.of(given["channel"], given["signal"], pulses_only=False)
        reading = {name: given[name] for name in READING if name in given}
        intake = Intake.of(sources, selection, location, **reading)
        with cluster.started(dry_run or intake.is_small):
            signals, report = ingest_store(location, intake, given["overwrite"], dry_run)
    if as_json:
        about = {"dry_run": dry_run, "store": location.url}
        outcomes.print_json(report.as_json() | about)
    elif dry_run:
        outcomes.print_plan(report, {})
    else:
        entries = signals.entries()
        channels = [channel for entry in entries for channel in entry.channels]
        print_values(
            {
                "recordings": f"{len(entries):,}",
                "inputs": outcomes.report_in_words(report),
                "channels": f"{len(channels):,}",
                "hours of signal": f"{sum(one.seconds for one in channels) / 3600:,.2f}",
                "cohort": output,
            }
        )
    outcomes.report_problems(report.problems, allow_known_failures and not report.newly_failed)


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
    from bsdtw_dask.commands.features import compute_features, warn_of_widening
    from bsdtw_dask.methods.features.definitions import choose_families, features_in
    from bsdtw_dask.storage.features import FEATURE_BEATS
    from bsdtw_dask.storage.results import Results

    store, chosen = Results.of(results), choose_families(families)
    if not families and not overwrite:
        warn_of_widening(store)
    with ClusterOptions.take(given).started(small=store.count <= 2 * FEATURE_BEATS):
        problems = compute_features(store.location, chosen, overwrite)
    count = len(features_in(chosen))
    print_values(
        {"beats": f"{store.count:,}", "features": str(count), "families": ", ".join(chosen)}
    )
    outcomes.report_problems(problems)

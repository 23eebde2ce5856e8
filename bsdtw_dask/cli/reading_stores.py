"""The commands that read a store: `info`, `export`, `query` and `report`."""

import json
import sys
import textwrap
from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import json_ready, print_notice, print_table, print_values, printable
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.names import FILE_FORMATS, TABLES

MAX_ROWS = 200


@click.command()
@click.argument("store", metavar="STORE")
@options.at
@options.as_json
def info(store: str, at: str | None, as_json: bool) -> None:
    """List the channels of a cohort store or a results store."""
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.storage.cohort import open_cohort
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.storage.root import RESULTS, format_of
    from bsdtw_dask.ui.text.methods_paragraph import methods_paragraph
    from bsdtw_dask.ui.text.totals import channel_rows, totals

    names = ["recording", "channel", "signal", "fs", "samples", "missing", "units"]
    if format_of(Location.of(store)) == RESULTS:
        results = Results.of(store, at)
        rows, summary = channel_rows(results), totals(results)
        summary["method"] = results.attributes["settings"]["method"]
        names += ["status", "beats", "usable"]
    else:
        cohort = open_cohort(store, at=at)
        rows = cohort.channels()
        summary = {"recordings": f"{len(cohort):,}", "channels": f"{len(rows):,}"}
    if as_json:
        click.echo(
            json.dumps([{n: json_ready(v) for n, v in row.items()} for row in rows], indent=1)
        )
        return
    print_table(names, ([row[name] for name in names] for row in rows[:MAX_ROWS]))
    click.echo(
        f"... and {len(rows) - MAX_ROWS:,} more, which --json lists\n" if rows[MAX_ROWS:] else ""
    )
    print_values(summary)
    if "method" in summary:
        click.echo("\n" + "\n".join(map(printable, textwrap.wrap(methods_paragraph(results), 100))))


@click.command()
@options.results
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE",
    help="A .csv or .parquet file, or the folder for --format.",
)
@click.option(
    "--format",
    type=options.choice(FILE_FORMATS),
    help="A folder: WFDB annotations or intervals for each channel, or the table as Parquet.",
)
@click.option(
    "--partition-by",
    multiple=True,
    metavar="COLUMN",
    help="With --format parquet, a folder for each value, such as each subject. Repeatable.",
)
@click.option(
    "--table",
    type=options.choice(TABLES),
    default="beats",
    show_default=True,
    help="What to write.",
)
@options.with_metadata
@click.option(
    "--deidentify",
    metavar="KEYFILE",
    help="Give pseudonyms and shift dates, under a secret key that is made if it is absent.",
)
@options.at
@options.table_options
@options.cluster
@options.overwrite
def export(results: str, output: str, at: str | None, **given: Any) -> None:
    """Write a table as CSV or Parquet, or the beats as files for other tools."""
    from bsdtw_dask.analysis.export import export
    from bsdtw_dask.storage.results import Results

    with ClusterOptions.take(given).if_asked():
        rows = export(Results.of(results, at), output, **given)
    if given["format"]:
        print_values({"format": given["format"], "rows": f"{rows:,}", "folder": output})
    else:
        print_values({"table": given["table"], "rows": f"{rows:,}", "file": output})


@click.command()
@options.results
@click.argument("sql")
@click.option(
    "--csv", "as_csv", is_flag=True, help=f"Print every row as CSV, not the first {MAX_ROWS}."
)
@click.option(
    "--with",
    "own",
    multiple=True,
    metavar="NAME=FILE",
    help="Your own CSV, xlsx or Parquet table, to join. Repeatable.",
)
@options.at
@options.table_options
@options.cluster
def query(results: str, sql: str, as_csv: bool, own: tuple[str, ...], **given: Any) -> None:
    """Ask SQL of the tables beats, recordings, windows, episodes, features, numerics and edits.

    \b
        bsdtw query results.zarr "select ward, signal, median(rmssd) from windows group by all"
        bsdtw query results.zarr "describe windows"

    A value that is doubtful is NULL, so a query needs no filter on quality.
    """  # noqa: D301
    from bsdtw_dask.analysis.output_files import write_csv
    from bsdtw_dask.analysis.sql import run_query
    from bsdtw_dask.analysis.tables import TableOptions
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.tables.subset import Subset

    if not all("=" in pair for pair in own):
        raise click.BadParameter("write it as events=events.csv", param_hint="--with")
    tables = dict(pair.split("=", 1) for pair in own)
    names = (
        "window_minutes",
        "keep_ectopic",
        "step_minutes",
        "thresholds",
        "keep_doubtful",
        "periods",
    )
    chosen = TableOptions.of(*(given[name] for name in names))
    with (
        ClusterOptions.take(given).if_asked(),
        run_query(Subset.whole(Results.of(results, given["at"])), sql, chosen, tables) as answer,
    ):
        if as_csv:
            write_csv(sys.stdout.buffer, *answer.batches())
            return
        rows = answer.rows(MAX_ROWS + 1)
        print_table(answer.relation.columns, rows[:MAX_ROWS])
    if rows[MAX_ROWS:]:
        print_notice(f"note: these are the first {MAX_ROWS} rows; --csv prints all")


@click.command()
@options.results
@click.option("-o", "--output", required=True, metavar="FILE.html", help="The page to write.")
@options.with_metadata
@options.at
@options.keep_doubtful
@options.overwrite
def report(results: str, output: str, at: str | None, **given: Any) -> None:
    """Write one offline page: what needs a person, each recording, and each kind of signal."""
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.ui.report.page import report

    report(Results.of(results, at), output, **given)
    print_values({"report": output})

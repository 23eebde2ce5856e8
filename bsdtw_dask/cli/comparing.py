"""The command `compare`."""

import json
from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import json_ready, print_table
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.cli.outcomes import report_problems
from bsdtw_dask.errors import InputError


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--method",
    "methods",
    type=options.method_type,
    multiple=True,
    required=True,
    help="One of ours, or an installed plugin. Repeatable.",
)
@click.option("-o", "--output", metavar="FOLDER", help="Keep each method's results here.")
@options.reading
@options.annotated
@options.as_json
@options.cluster
def compare(
    inputs: tuple[str, ...],
    methods: tuple[str, ...],
    output: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Run several methods on one cohort, and print them side by side.

    `agreement` is the F1 against the first method's beats. Where there are annotations, `f1` and
    `ibi_mae_ms` are those of `evaluate`. `seconds` leaves out what the output already held.
    """
    from bsdtw_dask.commands.compare import compare_methods, prepare
    from bsdtw_dask.commands.run_options import is_small

    cluster = ClusterOptions.take(given)
    if output is None and cluster.scheduler:
        raise InputError("give --output, a folder that every worker can reach")
    scoring = {name: given.pop(name) for name in ("reference", "annotator", "mark")}
    comparison = prepare(inputs, methods, scoring, given)
    with cluster.started(is_small(comparison.source), detecting=True):
        rows, problems = compare_methods(comparison, output)
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    if as_json:
        click.echo(
            json.dumps({m: {n: json_ready(v) for n, v in r.items()} for m, r in rows.items()})
        )
    else:
        cells = ([m, *(round(r.get(n, float("nan")), 4) for n in names)] for m, r in rows.items())
        print_table(["method", *names], cells)
    report_problems(problems)

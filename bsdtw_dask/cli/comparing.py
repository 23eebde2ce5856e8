"""The command `compare`."""

import json
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import json_ready, print_table
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.cli.outcomes import report_problems
from bsdtw_dask.errors import InputError

if TYPE_CHECKING:
    from bsdtw_dask.io.location import Location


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
    from bsdtw_dask.analysis.comparing import agreement, method_summary
    from bsdtw_dask.commands.run import execute
    from bsdtw_dask.commands.run_options import is_small, prepare_run
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.io.scratch import scratch_folder
    from bsdtw_dask.storage.catalogue.recordings import Problem
    from bsdtw_dask.storage.results import Results

    cluster = ClusterOptions.take(given)
    scoring = {n: given.pop(n) for n in ("reference", "annotator", "mark")}
    runs = {method: prepare_run(inputs, method=method, **given) for method in methods}
    rows: dict[str, dict[str, Any]] = {}
    problems, stores = [], list[Results]()
    with ExitStack() as stack:
        if output is None and cluster.scheduler:
            raise InputError("give --output, a folder that every worker can reach")
        folder = Location.of(output or stack.enter_context(scratch_folder()))
        stack.enter_context(cluster.started(is_small(runs[methods[0]][0]), detecting=True))
        for method, (source, job) in runs.items():
            location, began = folder / f"{method}.zarr", time.perf_counter()
            try:
                problems += execute(source, location, job).problems
            except InputError as error:
                problems.append(Problem(method, "failed", f"{method}: {error}"))
                continue
            seconds = time.perf_counter() - began
            stores.append(store := Results.of(location))
            rows[method] = method_summary(store) | {"agreement": agreement(store, stores[0])}
            rows[method] |= _scores(location, scoring) | {"seconds": round(seconds, 1)}
    if not rows:
        raise InputError("\n".join(problem.reason for problem in problems))
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    if as_json:
        click.echo(
            json.dumps({m: {n: json_ready(v) for n, v in r.items()} for m, r in rows.items()})
        )
    else:
        cells = ([m, *(round(r.get(n, float("nan")), 4) for n in names)] for m, r in rows.items())
        print_table(["method", *names], cells)
    report_problems(list(dict.fromkeys(problems)))


def _scores(results: "Location", given: dict[str, Any]) -> dict[str, float]:
    """Heartbeats where there are R peaks, and otherwise the first landmark that is labelled."""
    from bsdtw_dask.analysis.evaluation import NoAnnotations, evaluate

    try:
        scores = evaluate(results.url, **given).isel(landmark=0)
    except NoAnnotations:
        if given["reference"]:
            raise
        return {}
    return {name: float(scores[f"pooled_{name}"]) for name in ("f1", "ibi_mae_ms")}

"""The command `demo`."""

from pathlib import Path
from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_table, print_values
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.errors import InputError

_QUESTION = "select ward, median(pulse_rate), median(rmssd) from windows group by 1 order by 1"


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="bsdtw-demo",
    show_default=True,
    help="A folder for the recordings, results and report.",
)
@options.cluster
def demo(output: Path, **given: Any) -> None:
    """Simulate a small cohort, find its beats, and score them against the truth."""
    from bsdtw_dask.analysis.evaluation import evaluate
    from bsdtw_dask.analysis.example import write_example
    from bsdtw_dask.analysis.sql import query
    from bsdtw_dask.commands.run import execute
    from bsdtw_dask.commands.run_options import prepare_run
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.ui.report.page import report
    from bsdtw_dask.ui.text.totals import totals

    cluster, results = ClusterOptions.take(given), output / "results.zarr"
    if output.exists() and any(output.iterdir()) and not (output / "true_landmarks.csv").exists():
        raise InputError(f"{output}: it holds something other than a demo; choose another with -o")
    example = write_example(output)
    source, job = prepare_run(
        [str(example.recordings)], metadata=str(example.subjects), overwrite=True
    )
    with cluster.started(detecting=True):
        execute(source, Location.of(results), job)
        scores = evaluate(results, example.truth)
    report(results, output / "report.html", overwrite=True)

    print_values(totals(Results.of(results)))
    click.echo("\nAgainst the simulator's own landmarks:")
    columns = (
        scores.landmark.values,
        scores.pooled_f1.values.round(4),
        scores.pooled_mae_ms.values.round(1),
    )
    print_table(["landmark", "F1", "mean error (ms)"], zip(*columns, strict=True))
    click.echo(f'\nbsdtw query {results} "{_QUESTION}"')
    answer = query(results, _QUESTION)
    print_table(list(answer), answer.values.tolist())
    click.echo(f"\nOpen the report: {output / 'report.html'}")

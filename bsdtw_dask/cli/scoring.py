"""The command `evaluate`."""

import json
from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import json_ready, print_table
from bsdtw_dask.cli.options import ClusterOptions

_GROUPS = {
    "Landmarks": ("true", "false", "missed", "precision", "recall", "f1", "rmse_ms"),
    "Within 8 ms": ("sensitivity_8ms", "ppv_8ms", "f1_8ms", "error_rate_8ms"),
    "Intervals against the ECG": ("ibi_mae_ms", "ibi_correlation", "ibi_valid"),
}


@click.command()
@options.results
@options.annotated
@click.option(
    "--channel", multiple=True, metavar="NAME", help="Score only this channel. Repeatable."
)
@click.option(
    "--tolerance-ms",
    type=float,
    default=50.0,
    show_default=True,
    help="How close a landmark must be.",
)
@click.option("--per-subject", is_flag=True, help="Also print each subject's figures.")
@click.option("--plot", metavar="FILE.png", help="Write difference plots.")
@options.at
@options.as_json
@options.cluster
@options.overwrite
def evaluate(
    results: str,
    channel: tuple[str, ...],
    per_subject: bool,
    plot: str | None,
    as_json: bool,
    overwrite: bool,
    **given: Any,
) -> None:
    """Score the beats against reference annotations."""
    from bsdtw_dask.analysis.evaluation import evaluate
    from bsdtw_dask.storage.results import Results

    with ClusterOptions.take(given).if_asked():
        scores = evaluate(Results.of(results, given.pop("at")), channel=channel or None, **given)
    if plot:
        from bsdtw_dask.io.location import Location
        from bsdtw_dask.ui.drawing import plots

        plots.save(plots.difference_plots(scores), Location.of(plot), overwrite)
    measures = [str(name) for name, values in scores.items() if "subject" in values.dims]
    pooled = _by_landmark(scores, {name: scores[f"pooled_{name}"].values for name in measures})
    subjects = {
        str(subject): _by_landmark(scores, {name: scores[name].values[index] for name in measures})
        for index, subject in enumerate(scores.subject.values)
    }
    if as_json:
        click.echo(json.dumps({"pooled": pooled, "subjects": subjects}, indent=1))
        return
    listed = [*(subjects.items() if per_subject else ()), ("pooled", pooled)]
    for title, names in _GROUPS.items():
        rows = [
            [
                subject,
                landmark,
                *(None if summary[n] is None else round(summary[n], 4) for n in names),
            ]
            for subject, landmarks in listed
            for landmark, summary in landmarks.items()
            if summary[names[0]] is not None
        ]
        if rows:
            click.echo(title)
            print_table(["subject", "landmark", *names], rows)
            click.echo()


def _by_landmark(scores: Any, measures: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        str(landmark): {name: json_ready(float(values[index])) for name, values in measures.items()}
        for index, landmark in enumerate(scores.landmark.values)
    }

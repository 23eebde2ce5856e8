"""The commands `pressure fit`, `pressure predict` and `pressure evaluate`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from bsdtw_dask.cli import options, outcomes
from bsdtw_dask.cli.console import json_ready, print_notice, print_table, print_values
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.errors import InputError
from bsdtw_dask.names import WARPS

_input = options.option_group(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True),
    click.option(
        "--cuff",
        metavar="TABLE",
        help="Readings: recording, time (s), sbp, dbp, map.  [default: the recording's own]",
    ),
    options.fs,
    click.option(
        "--metadata", metavar="TABLE", help="CSV or xlsx that says whose each recording is."
    ),
    options.at,
    options.cluster,
)
_model = options.option_group(
    click.option(
        "--regularise/--no-regularise",
        default=True,
        show_default=True,
        help="Shrink toward holding the calibration value.",
    ),
    click.option(
        "--beat-features", is_flag=True, help="Add the pulse's size, durations and widths."
    ),
    click.option("--arrival-time", is_flag=True, help="Add the time from the ECG's R peak."),
)


@click.group()
def pressure() -> None:
    """Estimate blood pressure from pulse shape. For research only, not for clinical decisions.

    INPUT is a results store; or a cohort store or files, whose beats are then found each time.
    """


@contextmanager
def _results(given: dict[str, Any], ecg: bool) -> Iterator[Any]:
    """A results store for the inputs, and a cluster. Takes its own options out of `given`."""
    from bsdtw_dask.analysis.pressure.linear_model import NOTICE
    from bsdtw_dask.commands.run import execute
    from bsdtw_dask.commands.run_options import is_small, prepare_run
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.io.scratch import scratch_folder
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.storage.root import RESULTS, format_of

    print_notice(NOTICE)
    cluster, inputs = ClusterOptions.take(given), given.pop("inputs")
    at = given.pop("at")
    reading = {name: given.pop(name) for name in ("fs", "metadata")}
    if len(inputs) == 1 and format_of(Location.of(inputs[0])) == RESULTS:
        if reading["metadata"]:
            raise InputError(
                f"{inputs[0]}: it has its subjects already; give --metadata to `bsdtw run`"
            )
        with cluster.if_asked():
            yield Results.of(inputs[0], at)
        return
    if at is not None:
        raise InputError("--at needs a results store as the input")
    source, job = prepare_run(inputs, ecg=ecg, **reading)
    # A cluster's workers can see the working folder more often than this machine's temporary one.
    with (
        scratch_folder(Path.cwd() if cluster.scheduler else None) as folder,
        cluster.started(is_small(source), detecting=True),
    ):
        location = Location.of(folder) / "results.zarr"
        problems = execute(source, location, job).problems
        yield location.url
    click.get_current_context().obj = problems


def _report_problems() -> None:
    outcomes.report_problems(click.get_current_context().obj or ())


@pressure.command()
@_input
@click.option("-o", "--output", required=True, metavar="MODEL.json", help="The model to write.")
@click.option(
    "--warp",
    type=options.choice(WARPS),
    default="pdtw",
    show_default=True,
    help="Progressive, plain or derivative DTW.",
)
@_model
@options.overwrite
def fit(output: str, overwrite: bool, **given: Any) -> None:
    """Fit a model to a cohort with reference pressures."""
    from bsdtw_dask.analysis.output_files import atomic_write, check_overwrite
    from bsdtw_dask.analysis.pressure.study import fit_pressure
    from bsdtw_dask.io.location import Location

    check_overwrite(file := Location.of(output), overwrite)
    with _results(given, given["arrival_time"]) as results:
        model = fit_pressure(results, **given)
    with atomic_write(file, overwrite) as stream:
        stream.write(json.dumps(model, indent=1).encode())
    errors = {
        f"{name} RMSE": f"{one['model']:.1f} mmHg; by holding, {one['hold_calibration']:.1f}"
        for name, one in model["rmse"].items()
    }
    about = {"subjects": str(model["subjects"]), "warp": model["warp"], "model": output}
    print_values(about | errors)
    _report_problems()


@pressure.command()
@_input
@click.option("--model", required=True, metavar="MODEL.json", help="What `pressure fit` wrote.")
@click.option("-o", "--output", required=True, metavar="FILE", help="A .csv or .parquet file.")
@options.keep_doubtful
@options.overwrite
def predict(model: str, output: str, keep_doubtful: bool, overwrite: bool, **given: Any) -> None:
    """Estimate pressures, after one calibration of each recording.

    A model that did no better than holding the calibration value is refused.
    """
    import pyarrow as pa

    from bsdtw_dask.analysis.output_files import check_overwrite, write_table
    from bsdtw_dask.analysis.pressure import linear_model
    from bsdtw_dask.analysis.pressure.rows import TARGETS
    from bsdtw_dask.analysis.pressure.study import predictions
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.tables.labels import CHANNEL_LABELS

    check_overwrite(file := Location.of(output), overwrite)
    content, _ = linear_model.load(model)
    types = dict.fromkeys(CHANNEL_LABELS, pa.string()) | dict.fromkeys(
        ("time", *TARGETS), pa.float64()
    )
    schema = pa.schema(types)
    with _results(given, bool(content.get("arrival_time"))) as results:
        parts = predictions(results, content, given["cuff"], keep_doubtful)
        batches = (
            pa.record_batch(
                [pa.array(part[f.name], f.type, from_pandas=True) for f in schema], schema
            )
            for part in parts
        )
        rows = write_table(file, schema, batches, overwrite)
    print_values({"estimates": f"{rows:,}", "file": output})
    _report_problems()


@pressure.command()
@_input
@_model
@click.option("--plot", metavar="FILE.png", help="Write Bland-Altman plots.")
@options.as_json
@options.overwrite
def evaluate(plot: str | None, as_json: bool, overwrite: bool, **given: Any) -> None:
    """Leave one subject out at a time, and compare with holding the calibration value."""
    from bsdtw_dask.analysis.pressure.study import evaluate_pressure

    with _results(given, given["arrival_time"]) as results:
        scores = evaluate_pressure(results, **given)
    if plot:
        from bsdtw_dask.io.location import Location
        from bsdtw_dask.ui.drawing import plots

        plots.save(plots.pressure_plots(scores), Location.of(plot), overwrite)

    def summary(method: str, target: str, rows: str) -> dict[str, Any]:
        one = scores.sel(estimator=method, target=target, rows=rows)
        return {name: json_ready(round(one[name].item(), 2)) for name in ("me", "mae", "sd", "n")}

    methods, targets = scores.estimator.values.tolist(), scores.target.values.tolist()
    if as_json:
        content = {
            m: {t: summary(m, t, "all") | {"moved": summary(m, t, "moved")} for t in targets}
            for m in methods
        }
        click.echo(json.dumps(content | scores.attrs, indent=1))
    else:
        click.echo(
            f"Errors in mmHg, {scores.subjects} subjects; 'moved' is over 10 from the calibration"
        )
        print_table(
            [
                "target",
                "method",
                "ME",
                "MAE",
                "SD",
                "rows",
                "moved ME",
                "moved MAE",
                "moved SD",
                "moved rows",
            ],
            (
                [t, m, *summary(m, t, "all").values(), *summary(m, t, "moved").values()]
                for t in targets
                for m in methods
            ),
        )
    _report_problems()

"""The command `compare`: several methods, or settings, on one copy of the signals."""

import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from bsdtw_dask.analysis.comparing import agreement, method_summary
from bsdtw_dask.analysis.evaluation import NoAnnotations, evaluate
from bsdtw_dask.cohort.intake.options import Inputs, Intake, inputs_of
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.commands.ingest import ingest_store
from bsdtw_dask.commands.run import execute
from bsdtw_dask.commands.run_options import READING, Run, prepare_run, run_of
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.names import R_PEAK
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.cohort import Cohort
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.signal_store import SignalStore

if TYPE_CHECKING:
    import pandas as pd

    from bsdtw_dask.readers.arrays.presenting import Labelled
    from bsdtw_dask.readers.study.spreadsheets import TableLike

SIGNALS = "signals.zarr"
_OF_INPUT = (*READING, "channel", "signal")
Figures = dict[str, float]


class Comparison(NamedTuple):
    """What is to be compared."""

    source: SignalStore | Intake
    runs: dict[str, Run]
    """By their labels."""
    scoring: dict[str, Any]
    """The arguments for `evaluate`."""


def compare(
    inputs: "Cohort | PathLike | Iterable[PathLike] | Labelled",
    methods: Iterable[Any] | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    reference: "TableLike | None" = None,
    annotator: str = "atr",
    mark: str = R_PEAK,
    **options: Any,
) -> "pd.DataFrame":
    """Run several methods on the same signals, on the active Dask client if there is one.

    Files are read once for all methods, and your own Zarr is read where it lies.

    Parameters
    ----------
    inputs : path, iterable of paths, Cohort or xarray object
        Anything that `run` takes.
    methods : iterable, or mapping of str to method or dict
        Names of methods, or your own functions. To sweep settings, give a label for each set of
        them: ``{"narrow": {"method": "paper-dt", "alpha": 0.8}}``.
    output : path, optional
        A folder in which each method's results are kept. A second call computes only what is new.
    reference : path or pandas.DataFrame, optional
        As for `evaluate`.
    annotator : str, default "atr"
        As for `evaluate`.
    mark : str, default "r_peak"
        As for `evaluate`.
    **options
        Any option of `run`, for all methods alike.

    Returns
    -------
    pandas.DataFrame
        A row for each method: its ``beats``, the ``usable`` share, the ``pulse_rate``, the
        ``seconds`` that it took, and its ``agreement`` with the first method as an F1 score. Where
        there are annotations, also the ``f1`` and ``ibi_mae_ms`` of `evaluate`.

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.compare("recordings", ["boosted", "threshold"], signal="abp")
    >>> table.index.tolist(), float(table.agreement["boosted"])
    (['boosted', 'threshold'], 1.0)
    """
    import pandas as pd

    scoring = {"reference": reference, "annotator": annotator, "mark": mark}
    inputs = inputs.path if isinstance(inputs, Cohort) else inputs
    rows, problems = compare_methods(prepare(inputs_of(inputs), methods, scoring, options), output)
    say(f"{problem.status}: {problem.reason}" for problem in problems)
    return pd.DataFrame.from_dict(rows, "index").rename_axis("method")


def prepare(
    inputs: Inputs, methods: Any, scoring: dict[str, Any], options: dict[str, Any]
) -> Comparison:
    """Check all that can be, before a cluster is started."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        if any(isinstance(one, Mapping) for one in listed):
            raise InputError("give each set of settings a label, as in {'wide': {'beta': 1.5}}")
        methods = {getattr(one, "__name__", one): one for one in listed}
    if not methods:
        raise InputError("there is nothing to compare; give at least one method")
    source, first = prepare_run(inputs, **{n: v for n, v in options.items() if n in _OF_INPUT})
    shared = {name: value for name, value in options.items() if name not in READING}
    runs = {
        str(label): run_of(**shared | (dict(own) if isinstance(own, Mapping) else {"method": own}))
        for label, own in methods.items()
    }
    if isinstance(source, Intake):
        source = source.with_all_waveforms()
    runs = {
        n: replace(one, subjects=first.subjects, refresh=first.refresh) for n, one in runs.items()
    }
    return Comparison(source, runs, scoring)


def compare_methods(
    comparison: Comparison, output: PathLike | None
) -> tuple[dict[str, Figures], list[Problem]]:
    """The figures of each method that gave beats, and what failed."""
    rows, problems, first = dict[str, Figures](), list[Problem](), None
    with _folder(output) as folder:
        if isinstance(signals := comparison.source, Intake):
            signals, report = ingest_store(folder / SIGNALS, signals, overwrite=False)
            problems += report.problems
        for label, run in comparison.runs.items():
            location, began = folder / _store_name(label), time.perf_counter()
            try:
                problems += execute(signals, location, run).problems
            except InputError as error:
                problems.append(Problem(label, "failed", f"{label}: {error}"))
                continue
            seconds, results = time.perf_counter() - began, Results.of(location)
            first = first or results
            rows[label] = method_summary(results) | {"agreement": agreement(results, first)}
            rows[label] |= _scores(results, comparison.scoring) | {"seconds": round(seconds, 1)}
    if not rows:
        raise InputError("\n".join(problem.reason for problem in problems))
    return rows, list(dict.fromkeys(problems))


@contextmanager
def _folder(output: PathLike | None) -> Iterator[Location]:
    if output is not None:
        yield Location.of(output)
        return
    if (client := execution.active_client()) and type(client.cluster).__name__ != "LocalCluster":
        raise InputError("give an output, a folder that every worker can reach")
    with scratch_folder() as folder:
        yield Location.of(folder)


def _store_name(label: str) -> str:
    """A label is never used as a path unless it is a plain word."""
    is_plain = re.fullmatch(r"[a-z0-9][a-z0-9_.=-]{0,63}", label) and f"{label}.zarr" != SIGNALS
    return f"{label if is_plain else fingerprint(label)}.zarr"


def _scores(results: Results, scoring: dict[str, Any]) -> Figures:
    """Heartbeats where there are R peaks, and otherwise the first landmark that is labelled."""
    try:
        scores = evaluate(results, **scoring).isel(landmark=0)
    except NoAnnotations:
        if scoring["reference"] is not None:
            raise
        return {}
    return {name: float(scores[f"pooled_{name}"]) for name in ("f1", "ibi_mae_ms")}

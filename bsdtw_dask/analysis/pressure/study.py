"""Blood pressure from pulse shape, over a cohort. For research only, not for clinical decisions."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.numerics import cuff_readings, readings_of
from bsdtw_dask.analysis.pressure import linear_model
from bsdtw_dask.analysis.pressure.linear_model import BASELINE, NOTICE, NormalEquations
from bsdtw_dask.analysis.pressure.rows import TARGETS, ModelRows, PressureChannel, model_rows
from bsdtw_dask.analysis.series_ranges import series_ranges
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import PathLike
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import PULMONARY, VENOUS, WARPS
from bsdtw_dask.readers.study.spreadsheets import Sheet, TableLike, numbers, read_sheet, table_at
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import ResultsLike, results_of
from bsdtw_dask.tables.labels import CHANNEL_LABELS

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)
Result = TypeVar("Result")
MOVED = 10.0
"""mmHg from the calibration, beyond which holding its value is no longer good enough."""
TASK_BEATS = 4000
MAX_PLOTTED = 20_000
_UNCALIBRATED = (
    "no PPG or IPG channel has ten usable beats with a pressure to calibrate on; "
    "give recordings with an arterial line or a monitor's cuff readings, or give those with --cuff"
)


@takes_beats_in_memory
def fit_pressure(
    results: ResultsLike,
    *,
    cuff: "TableLike | None" = None,
    warp: str = "pdtw",
    regularise: bool = True,
    beat_features: bool = False,
    arrival_time: bool = False,
) -> dict[str, Any]:
    """Fit a model of blood pressure against pulse shape. For research only.

    Parameters
    ----------
    results : path or xarray.Dataset
        A results store with PPG or IPG channels, or what `open_results` returned.
    cuff : path or pandas.DataFrame, optional
        A table of cuff readings with the columns ``recording``, ``time`` in seconds, and ``sbp``,
        ``dbp`` and optionally ``map`` in mmHg. A recording without readings takes its pressures
        from its arterial line, or else from the cuff readings among its ``numerics``.
    warp : {"pdtw", "dtw", "ddtw"}, default "pdtw"
        Progressive DTW, or one of the baselines: plain or derivative DTW.
    regularise : bool, default True
        Choose the ridge by cross-validation over subjects, and shrink the estimates toward the
        calibration value: all the way, unless they clearly beat it.
    beat_features : bool, default False
        Add the pulse's size, durations and widths to the model's terms.
    arrival_time : bool, default False
        Add the time from the R peak, and the cycle length. This needs a run with ``ecg=True``.

    Returns
    -------
    dict
        The model, ready for ``json.dump``. Its ``rmse`` is the error in mmHg for subjects left out
        of the fit, beside that of holding the calibration value.

    Examples
    --------
    >>> import bsdtw_dask, pandas as pd
    >>> readings = {"time": [60, 600] * 2, "sbp": [120, 125, 110, 105], "dbp": [80, 82, 70, 68]}
    >>> recording = ["subject03", "subject03", "subject06", "subject06"]
    >>> pd.DataFrame({"recording": recording, **readings}).to_csv("cuff.csv", index=False)
    >>> bsdtw_dask.fit_pressure("results.zarr", cuff="cuff.csv")["subjects"]
    2
    """
    if warp not in WARPS:
        raise unknown_name_error("warp", warp, WARPS, "pressure")
    study = _Study.of(results, cuff, (warp,), beat_features, arrival_time)
    subjects = [sums[warp] for sums in study.sums().values()]
    coefficients, ridge = linear_model.solve(subjects, regularise)
    about = {"warp": warp, "signal": study.signal, "beat_features": beat_features}
    about |= {"arrival_time": True} if arrival_time else {}
    about |= {"ridge": ridge, "subjects": len(subjects)}
    errors = linear_model.cross_validate(subjects, regularise)
    model = linear_model.to_json(coefficients, **about, rmse=errors)
    if caution := linear_model.caution(model):
        logger.warning(caution)
    return model


@takes_beats_in_memory
def predict_pressure(
    results: ResultsLike,
    model: dict[str, Any] | PathLike,
    *,
    cuff: "TableLike | None" = None,
    keep_doubtful: bool = False,
) -> "xr.Dataset":
    """Estimate the pressures at every second beat after a calibration. For research only.

    A pressure is NaN if the model did no better for it than holding the calibration value. A model
    that did no better for any is refused.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    model : dict or path
        What `fit_pressure` returned, or a JSON file of it.
    cuff : path or pandas.DataFrame, optional
        Cuff readings, as for `fit_pressure`. Only the first of each recording is used.
    keep_doubtful : bool, default False
        Give the estimates of such a model all the same.

    Returns
    -------
    xarray.Dataset
        ``sbp``, ``map`` and ``dbp`` in mmHg on the dimension ``estimate``, each labelled with its
        recording, subject, channel and ``time`` in seconds.

    Examples
    --------
    >>> import bsdtw_dask, pandas as pd
    >>> readings = {"time": [60, 600] * 2, "sbp": [120, 125, 110, 105], "dbp": [80, 82, 70, 68]}
    >>> recording = ["subject03", "subject03", "subject06", "subject06"]
    >>> pd.DataFrame({"recording": recording, **readings}).to_csv("cuff.csv", index=False)
    >>> model = bsdtw_dask.fit_pressure("results.zarr", cuff="cuff.csv")
    >>> estimates = bsdtw_dask.predict_pressure(
    ...     "results.zarr", model, cuff="cuff.csv", keep_doubtful=True
    ... )
    >>> float(estimates.sbp[0])  # the calibration
    120.0
    """
    import xarray as xr

    parts = list(predictions(results, model, cuff, keep_doubtful))
    columns = {
        name: ("estimate", np.concatenate([part[name] for part in parts])) for name in parts[0]
    }
    dataset = xr.Dataset(columns, attrs={"notice": NOTICE}).set_coords([*CHANNEL_LABELS, "time"])
    for name in ("time", *TARGETS):
        dataset[name].attrs["units"] = "s" if name == "time" else "mmHg"
    return dataset


def predictions(
    results: ResultsLike,
    model: dict[str, Any] | PathLike,
    cuff: "TableLike | None",
    keep_doubtful: bool,
) -> Iterator[Columns]:
    """The estimates of one channel after another."""
    about, coefficients = linear_model.load(model)
    poor = [] if keep_doubtful else linear_model.poor_targets(about)
    if len(poor) == len(TARGETS):
        raise InputError(
            f"{linear_model.caution(about)}, so it gives no estimates; fit it on more subjects, or "
            "give --keep-doubtful (keep_doubtful=True)"
        )
    if caution := linear_model.caution(about):
        logger.warning(caution)
    coefficients[:, np.isin(TARGETS, poor)] = np.nan
    extras = bool(about["beat_features"]), bool(about.get("arrival_time"))
    study = _Study.of(results, cuff, (about["warp"],), *extras, about["signal"])
    for case, (times, estimates) in study.map(
        "Estimating pressure", _estimate, lambda _: coefficients
    ):
        labels = {
            n: np.full(len(times), study.store[n][case.span.series], object) for n in CHANNEL_LABELS
        }
        yield labels | {"time": times} | dict(zip(TARGETS, estimates.T, strict=True))


@takes_beats_in_memory
def evaluate_pressure(
    results: ResultsLike,
    *,
    cuff: "TableLike | None" = None,
    regularise: bool = True,
    beat_features: bool = False,
    arrival_time: bool = False,
) -> "xr.Dataset":
    """Leave each subject out in turn, and score every kind of warp. For research only.

    The baseline is to hold the pressure at its calibration value.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    cuff : path or pandas.DataFrame, optional
        Cuff readings, as for `fit_pressure`.
    regularise : bool, default True
        As for `fit_pressure`.
    beat_features, arrival_time : bool, default False
        As for `fit_pressure`.

    Returns
    -------
    xarray.Dataset
        The errors ``me``, ``mae`` and ``sd`` in mmHg and their count ``n``, on the dimensions
        ``(estimator, target, rows)``. ``rows`` is "all", or "moved" for those over 10 mmHg from
        the calibration. ``reference`` and ``estimate`` hold a sample of pressures, for plots.

    Examples
    --------
    >>> import bsdtw_dask, pandas as pd
    >>> readings = {"time": [60, 600] * 2, "sbp": [120, 125, 110, 105], "dbp": [80, 82, 70, 68]}
    >>> recording = ["subject03", "subject03", "subject06", "subject06"]
    >>> pd.DataFrame({"recording": recording, **readings}).to_csv("cuff.csv", index=False)
    >>> scores = bsdtw_dask.evaluate_pressure("results.zarr", cuff="cuff.csv")
    >>> float(scores.mae.sel(estimator="hold_calibration", target="sbp", rows="all"))
    5.0
    """
    import xarray as xr

    study = _Study.of(results, cuff, WARPS, beat_features, arrival_time)
    sums = study.sums()
    if len(sums) < 2:
        raise InputError(
            f"{study.store.location}: leaving one out needs two subjects with reference pressures"
        )
    study.cases = [case for case in study.cases if study.subject(case) in sums]

    def left_out(case: PressureChannel) -> tuple[list[Doubles], int]:
        others = [one for subject, one in sums.items() if subject != study.subject(case)]
        models = [linear_model.solve([s[warp] for s in others], regularise)[0] for warp in WARPS]
        return models, max(MAX_PLOTTED // len(study.cases), 1)

    moments, samples = zip(
        *(one for _, one in study.map("Scoring pressure", _errors, left_out, quiet=True)),
        strict=True,
    )
    count, total, absolute, squares = np.sum(moments, axis=0)
    sample, dims = np.concatenate(samples, axis=1), ("estimator", "target", "rows")
    with np.errstate(all="ignore"):
        deviation = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
        measures = {"me": total / count, "mae": absolute / count, "sd": deviation}
    return xr.Dataset(
        {name: (dims, values, {"units": "mmHg"}) for name, values in measures.items()}
        | {"n": (dims, count.astype(np.int64), {})}
        | {
            "reference": (("sample", "target"), sample[0], {}),
            "estimate": (("estimator", "sample", "target"), sample[1:], {}),
        },
        {"estimator": [*WARPS, BASELINE], "target": list(TARGETS), "rows": ["all", "moved"]},
        {"subjects": len(sums), "notice": NOTICE},
    )


@dataclass
class _Study:
    store: Results
    cases: list[PressureChannel]
    signal: str
    warps: tuple[str, ...]
    beat_features: bool
    arrival_time: bool

    @classmethod
    def of(
        cls,
        results: ResultsLike,
        cuff: "TableLike | None",
        warps: tuple[str, ...],
        beat_features: bool,
        arrival_time: bool,
        signal: str | None = None,
    ) -> "_Study":
        """Find the channels to study: the PPGs if there are any, and otherwise the IPGs."""
        store = results_of(results)
        if arrival_time and not store.attributes["settings"].get("ecg"):
            raise InputError(f"{store.location}: it has no arrival times; make one with --ecg")
        sheet = None if cuff is None else table_at(cuff)
        readings = {} if sheet is None else _cuff_readings(sheet)
        names, kinds = store["recording"].tolist(), store["signal"].tolist()
        if unknown := sorted(readings.keys() - set(names)):
            logger.warning(
                "%s: %d recordings are not in the cohort: %s",
                sheet,
                len(unknown),
                ", ".join(unknown[:10]),
            )
        signal = signal or ("ppg" if "ppg" in kinds else "ipg")
        spans = sorted(
            series_ranges(store, store.find()),
            key=lambda s: store["usable_seconds"][s.series],
        )
        is_line = (store["signal"] == "abp") & ~np.isin(store["site"], [PULMONARY, VENOUS])
        is_line &= store["pressure_share"] != 0
        lines = {names[span.series]: span for span in spans if is_line[span.series]}
        for span in (one for one in spans if kinds[one.series] == signal):
            is_bare = (name := names[span.series]) not in lines and name not in readings
            if is_bare and (own := cuff_readings(readings_of(store, span.series))) is not None:
                readings[name] = own
        cases = [
            PressureChannel(
                span, store.channels(span.series)[0], lines.get(name), readings.get(name)
            )
            for span in sorted(spans)
            if kinds[span.series] == signal
            and ((name := names[span.series]) in lines or name in readings)
        ]
        if not cases:
            raise InputError(_UNCALIBRATED)
        return cls(store, cases, signal, warps, beat_features, arrival_time)

    def subject(self, case: PressureChannel) -> str:
        return str(self.store["subject"][case.span.series])

    def map(
        self,
        stage: str,
        function: Callable[[ModelRows, Any], Result],
        argument: Callable[[PressureChannel], Any],
        quiet: bool = False,
    ) -> Iterator[tuple[PressureChannel, Result]]:
        """`function` of each calibrated case's rows, which never leave the workers."""
        cohort = self.store.signals.location
        rows = partial(
            model_rows,
            cohort,
            warps=self.warps,
            beat_features=self.beat_features,
            arrival_time=self.arrival_time,
        )
        batches = list(
            execution.batched(self.cases, lambda c: c.span.stop - c.span.first, TASK_BEATS)
        )
        items = [[(case, argument(case)) for case in batch] for batch in batches]
        calibrated = 0
        for batch, results in zip(
            batches,
            execution.run_in_order(stage, partial(_apply, rows, function), items),
            strict=True,
        ):
            for case, result in zip(batch, results, strict=True):
                if result is not None:
                    calibrated += 1
                    yield case, result
        if not calibrated:
            raise InputError(_UNCALIBRATED)
        bare = int((self.store["signal"] == self.signal).sum()) - calibrated
        if bare and not quiet:
            logger.warning("%d channels have no calibration, and are left out", bare)

    def sums(self) -> dict[str, dict[str, NormalEquations]]:
        """The normal equations of each subject, for each warp."""
        subjects: dict[str, dict[str, NormalEquations]] = defaultdict(dict)
        for case, sums in self.map("Fitting pressure", _sums, lambda _: None):
            for warp, more in sums.items():
                own = subjects[self.subject(case)]
                own[warp] = own[warp] + more if warp in own else more
        if not subjects:
            raise InputError(
                "no recording has a reference pressure after its calibration; add cuff readings"
            )
        return subjects


def _apply(
    rows: Callable[[PressureChannel], ModelRows | None],
    function: Callable[[ModelRows, Any], Result],
    batch: list[tuple[PressureChannel, Any]],
) -> list[Result | None]:
    return [
        function(found, argument) if (found := rows(case)) else None for case, argument in batch
    ]


def _sums(rows: ModelRows, _: None) -> dict[str, NormalEquations]:
    scored = rows.scored()
    changes = rows.pressures[scored] - rows.pressures[0]
    return {
        warp: NormalEquations.of(terms[scored], changes)
        for warp, terms in rows.terms.items()
        if len(scored)
    }


def _estimate(rows: ModelRows, coefficients: Doubles) -> tuple[Doubles, Doubles]:
    (terms,) = rows.terms.values()
    return rows.times, rows.pressures[0] + terms @ coefficients


def _errors(rows: ModelRows, argument: tuple[list[Doubles], int]) -> tuple[Doubles, Doubles]:
    """Count and sums of the errors as (moment, method, target, rows), and a sample of the rows."""
    (models, kept), scored = argument, rows.scored()
    truth = rows.pressures[scored]
    changes = [t[scored] @ model for t, model in zip(rows.terms.values(), models, strict=True)]
    estimates = rows.pressures[0] + np.array([*changes, np.zeros_like(truth)])
    errors = (estimates - truth)[..., None]
    counted = np.stack([np.ones_like(truth), np.abs(truth - rows.pressures[0]) > MOVED], axis=-1)
    powers = errors**0, errors, np.abs(errors), errors**2
    moments = [(power * counted).sum(axis=1) for power in powers]
    return np.array(moments), np.array([truth, *estimates])[:, :: len(truth) // kept + 1]


def _cuff_readings(file: Sheet) -> dict[str, Doubles]:
    """Rows of time and `TARGETS` by recording. A missing mean is a third of the way up."""
    rows = read_sheet(file, ["recording"])
    time, sbp, mean, dbp = (np.array(numbers(file, rows, name)) for name in ("time", *TARGETS))
    if not rows or not ((time >= 0) & (dbp > 0) & (sbp > dbp)).all():
        raise InputError(
            f"{file}: each row needs a recording, a time in seconds, and sbp above dbp"
        )
    table = np.column_stack([time, sbp, np.where(np.isnan(mean), dbp + (sbp - dbp) / 3, mean), dbp])
    readings = defaultdict(list)
    for index in time.argsort():
        readings[rows[index].get("recording", "")].append(table[index])
    return {name: np.array(values) for name, values in readings.items()}

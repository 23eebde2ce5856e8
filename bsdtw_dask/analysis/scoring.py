"""Comparing detected times with reference times. Results are sums, so that they pool."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, Indices
from bsdtw_dask.methods.waveform.times import closest

PLAUSIBLE_INTERVALS = (0.3, 1.5)
"""Seconds. The paper scores only these; detection is not limited to them."""
LONGEST_DELAY = 1.5
"""The longest time in seconds from an R peak to its pulse, with the monitor's own delay."""
HEARTBEAT_TOLERANCE = 0.15
STRICT_TOLERANCE = 0.008
"""The tolerance of Pal et al. (2025), in seconds."""
ScoreSums = dict[str, float]


def outside(spans: Doubles, starts: Doubles, stops: Doubles) -> Flags:
    """Whether each stretch is clear of all `spans`, which may overlap and lie in any order."""
    spans = spans[spans[:, 0].argsort()]
    reach = np.append(-np.inf, np.maximum.accumulate(spans[:, 1]))
    return reach[np.searchsorted(spans[:, 0], stops, "right")] < starts


def pair(found: Doubles, truth: Doubles, tolerance: float) -> tuple[Indices, Indices]:
    """The indices of detections and references that are each other's closest, and close enough."""
    if not len(found) or not len(truth):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    partners = closest(truth, found)
    mutual = closest(found[partners], truth) == np.arange(len(truth))
    hits = np.flatnonzero(mutual & (np.abs(found[partners] - truth) <= tolerance + 1e-9))
    return partners[hits], hits


def detection(
    found: Doubles, truth: Doubles, excluded: Doubles, tolerance: float
) -> tuple[ScoreSums, Doubles]:
    """Counts outside the excluded spans, and the error of each hit."""
    partners, hits = pair(found, truth, tolerance)
    scored, spurious = outside(excluded, truth, truth), outside(excluded, found, found)
    spurious[partners] = False
    errors = (found[partners] - truth[hits])[scored[hits]]
    return {
        "true": len(errors),
        "false": spurious.sum(),
        "missed": scored.sum() - len(errors),
        "strict": (np.abs(errors) <= STRICT_TOLERANCE + 1e-9).sum(),
        "absolute_error": np.abs(errors).sum(),
        "squared_error": (errors**2).sum(),
    }, errors


def delay(found: Doubles, truth: Doubles, earliest: float = 0.0) -> float:
    """How long after the references the detections come, by where the two rhythms fit best."""
    if len(found) < 2 or len(truth) < 2:
        return 0.0
    lags = np.arange(earliest, earliest + LONGEST_DELAY, 0.01)
    expected = truth[:: len(truth) // 4000 + 1] + lags[:, None]
    misfits = np.minimum(np.abs(found[closest(expected, found)] - expected), HEARTBEAT_TOLERANCE)
    return float(lags[misfits.mean(axis=1).argmin()])


def intervals(found: Doubles, r_peaks: Doubles, excluded: Doubles) -> tuple[ScoreSums, Doubles]:
    """Each RR interval against the plausible pulse interval that ends closest, within a second.

    `found` has had its delay taken off. Also returns the pairs, as rows of (RR, pulse interval).
    """
    rr, ibi = np.diff(r_peaks), np.diff(found)
    scored = _plausible(rr) & outside(excluded, r_peaks[:-1], r_peaks[1:])
    ends, ibi = found[1:][_plausible(ibi)], ibi[_plausible(ibi)]
    pairs = np.empty((0, 2))
    if len(ends):
        partners = closest(r_peaks[1:], ends)
        close = np.abs(ends[partners] - r_peaks[1:]) <= 1
        pairs = np.column_stack([rr, ibi[partners]])[scored & close]
    x, y = pairs.T
    moments = {
        "x": x,
        "y": y,
        "xx": x * x,
        "yy": y * y,
        "xy": x * y,
        "interval_error": np.abs(y - x),
    }
    return {n: v.sum() for n, v in moments.items()} | {
        "rr": scored.sum(),
        "pairs": len(pairs),
    }, pairs


def _plausible(lengths: Doubles) -> Flags:
    return (lengths >= PLAUSIBLE_INTERVALS[0]) & (lengths <= PLAUSIBLE_INTERVALS[1])


def add(total: ScoreSums, more: ScoreSums) -> None:
    """Pool `more` into `total`."""
    for name, value in more.items():
        total[name] = total.get(name, 0.0) + float(value)


def metrics(sums: ScoreSums) -> dict[str, float]:
    """The metrics that follow from some sums; NaN for those that had no reference."""

    def s(name: str) -> np.float64:
        return np.float64(sums.get(name, np.nan))

    found, labelled, n = s("true") + s("false"), s("true") + s("missed"), s("pairs")
    with np.errstate(all="ignore"):
        spread = np.sqrt((n * s("xx") - s("x") ** 2) * (n * s("yy") - s("y") ** 2))
        measures = {
            "true": s("true"),
            "false": s("false"),
            "missed": s("missed"),
            "precision": s("true") / found,
            "recall": s("true") / labelled,
            "f1": 2 * s("true") / (found + labelled),
            "mae_ms": 1000 * s("absolute_error") / s("true"),
            "rmse_ms": 1000 * np.sqrt(s("squared_error") / s("true")),
            "sensitivity_8ms": s("strict") / labelled,
            "ppv_8ms": s("strict") / found,
            "f1_8ms": 2 * s("strict") / (found + labelled),
            "error_rate_8ms": (found + labelled - 2 * s("strict")) / found,
            "ibi_mae_ms": 1000 * s("interval_error") / n,
            "ibi_correlation": (n * s("xy") - s("x") * s("y")) / spread,
            "ibi_valid": n / s("rr"),
        }
    return {
        name: float(value) if np.isfinite(value) else np.nan for name, value in measures.items()
    }

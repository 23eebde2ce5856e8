"""The last step of the table `windows`: counting in `no_pulse`, and blanking what is too sparse.

`no_pulse` depends on all channels of a recording, so windows are stored without it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.methods.windows.definitions import AVERAGED, MIN_COVERAGE, PRESSURE_SPREADS
from bsdtw_dask.names import PRESSURES

Columns = dict[str, NDArray[Any]]
ALWAYS_NEEDED = ("start", "stop", "coverage", "timed_intervals", "timed_seconds", "beating_seconds")
AFFECTED = ("no_pulse", "pulse_rate", "hrv_reliable", *PRESSURES)
"""The measures that `no_pulse` changes."""


def finish(measures: Columns, arrests: Columns) -> Columns:
    """Both have a sorted column `series`. `arrests` are the pieces of each `no_pulse`."""
    seconds, found = measures["stop"] - measures["start"], dict(measures)
    found["no_pulse"], uncovered, measured, pressure = _sums_in_windows(measures, arrests)
    timed, covered = measures["timed_seconds"] + uncovered, measures["coverage"] * seconds
    with np.errstate(all="ignore"):
        rate = 60 * measures["timed_intervals"] / timed
        found["pulse_rate"] = np.where(timed >= MIN_COVERAGE * seconds, rate, np.nan)
        for name in (name for name in AVERAGED if name in measures):
            more = measured if name in PRESSURES else 0.0
            mixed = (np.where(covered > 0, covered * found[name], 0) + pressure) / (covered + more)
            mean = np.where(more > 0, mixed, found[name])
            found[name] = np.where(covered + more >= MIN_COVERAGE * seconds, mean, np.nan)
    for name in measures.keys() & PRESSURE_SPREADS:
        found[name] = np.where(measures["coverage"] >= MIN_COVERAGE, found[name], np.nan)
    if "hrv_reliable" in measures:
        found["hrv_reliable"] = measures["hrv_reliable"] & (found["no_pulse"] == 0)
    return found


def _sums_in_windows(windows: Columns, arrests: Columns) -> NDArray[np.float64]:
    """Four rows: the seconds of `no_pulse` in each window, and those outside usable intervals.

    The last two are those of the latter that have a pressure, and that pressure's sum over them.
    """
    sums = np.zeros((4, len(windows["series"])))
    for series in np.intersect1d(arrests["series"], windows["series"]).tolist():
        rows, own = (
            slice(*t["series"].searchsorted([series, series + 1])) for t in (windows, arrests)
        )
        start, stop, pressure, uncovered = (
            arrests[name][own] for name in ("start", "stop", "pressure", "uncovered")
        )
        measured = np.where(np.isnan(pressure), 0, uncovered)
        edges, limits = (
            np.column_stack([start, stop]).ravel(),
            [windows[n][rows] for n in ("start", "stop")],
        )
        amounts = stop - start, uncovered, measured, measured * np.nan_to_num(pressure)
        for row, amount in zip(sums, amounts, strict=True):
            until = np.append(0, amount.cumsum()).repeat(2)[1:-1]
            row[rows] = np.diff(np.interp(limits, edges, until), axis=0)[0]
    return sums

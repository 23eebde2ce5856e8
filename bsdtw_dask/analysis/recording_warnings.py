"""The column `warnings`: reasons to check a whole recording."""

from collections import defaultdict
from typing import Any

import numpy as np

from bsdtw_dask.names import ECG
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.edit_log import EXCLUDE, spans_of
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.series import WITH_PRESSURES, own_digest, pressure_warning
from bsdtw_dask.tables.labels import of_children

ENOUGH_SECONDS = 15.0
"""Less usable time than this says too little about a rate."""
DISAGREEMENT = 1.15
USUAL_RATES = (36.0, 180.0)
USUAL_RISES = {"ppg": (0.12, 0.34), "abp": (0.07, 0.3), "ipg": (0.08, 0.36)}
"""Seconds from onset to peak. About one ICU channel in a hundred is outside these limits."""
MIN_USABLE_SHARE = 0.05
MAX_UNSETTLED = 0.05
_CHECK = "check the sampling rate (--fs)"
_BY_WEIGHT = (
    *("same samples", "overlap", _CHECK, "disagree on the rate", "since it was edited"),
    *("not plainly mmHg", "joined", "hardly any", "still those of", "no arrival_time", "a child's"),
)
"""A phrase of each warning. Values that may be wrong weigh more than values that are missing."""


def rank_of(warnings: str) -> int:
    """0 for the weightiest. A warning that is not listed may be about anything, so it has that."""
    return next((rank for rank, phrase in enumerate(_BY_WEIGHT) if phrase in warnings), 0)


def recording_warnings(results: Results, table: Columns) -> Any:
    """For each series of `table`, its warnings as one text, or None."""
    with np.errstate(all="ignore"):
        rises = results["rise_seconds"] / results["usable_intervals"]
    rated = results["usable_seconds"] >= ENOUGH_SECONDS
    found: dict[int, list[str]] = defaultdict(list)
    recordings, channels = table["recording"], defaultdict(list)
    for series in np.flatnonzero(
        rated & _is_unusual(results["signal"], table["pulse_rate"], rises)
    ).tolist():
        found[series].append(
            _rate_warning(results["signal"][series], table["pulse_rate"][series], rises[series])
        )
    shared = np.append(recordings[1:] == recordings[:-1], False)[: len(recordings)]
    for series in np.flatnonzero(rated & (shared | np.roll(shared, 1))).tolist():
        channels[recordings[series]].append(series)
    for listed_series in channels.values():
        group = _comparable(table, listed_series)
        deficits = (
            np.nan_to_num(results["pulseless_beats"][group]) / results["usable_intervals"][group]
        )
        rates = table["pulse_rate"][group] * (1 + deficits)
        if group and rates.max() > DISAGREEMENT * rates.min():
            listed = ", ".join(f"{table['channel'][s]} {table['pulse_rate'][s]:.0f}" for s in group)
            for series in group:
                found[series].append(f"its channels disagree on the rate ({listed} a minute)")
    left = seconds_not_excluded(results)
    for series in np.flatnonzero(table["usable"] < MIN_USABLE_SHARE).tolist():
        is_poor = results["usable_seconds"][series] < MIN_USABLE_SHARE * left[series]
        if is_poor and left[series] >= ENOUGH_SECONDS:
            lively = table["noise"][series] > 0.5 and series not in results.applying
            advice = "; look at it, and check --fs, --signal and --polarity" if lively else ""
            found[series].append(f"hardly any of it is usable{advice}")
    for series in np.flatnonzero(rated & (results["signal"] == "abp")).tolist():
        if (share := results["pressure_share"][series]) < WITH_PRESSURES:
            found[series].append(pressure_warning(share))
    for series in np.flatnonzero(rated & (results["unsettled_share"] > MAX_UNSETTLED)).tolist():
        found[series].append(
            f"{results['unsettled_share'][series]:.0%} of its pulses have no arrival_time: the "
            "rhythm is too steady to show which heartbeat raised each, or the ECG lags the pulse"
        )
    for series in np.flatnonzero(results["algorithm"] != results.attributes["algorithm"]).tolist():
        if table["status"][series] == "ok":
            found[series].append(f"its beats are still those of {results['found_by'][series]}")
    for series, edits in results.applying.items():
        digests = {own_digest(results["digest"][s]) for s in results.series_of(edits[0].recording)}
        if any(edit.digest not in digests for edit in edits):
            found[series].append("its signal has changed since it was edited: check those edits")
    for series in np.flatnonzero(results["warning"] != "").tolist():
        found[series].append(results["warning"][series])
    for series in np.flatnonzero(of_children(results) & (table["status"] == "ok")).tolist():
        found[series].append(
            "it is a child's, so it has no hypotension, bradycardia or tachycardia unless you give "
            "thresholds"
        )
    first: dict[str, str] = {}
    for series, digest, name in zip(
        np.flatnonzero(rated).tolist(), results["digest"][rated], recordings[rated], strict=True
    ):
        if (twin := first.setdefault(digest, name)) != name:
            found[series].append(f"it has the same samples as {twin}")
    texts = np.full(len(results), None, object)
    texts[list(found)] = ["; ".join(warnings) for warnings in found.values()]
    return texts


def seconds_not_excluded(results: Results) -> Any:
    """Those of each series."""
    left = results["duration"].copy()
    for series, edits in results.applying.items():
        kept = spans.gaps(spans_of(edits, EXCLUDE), left[series])
        left[series] = sum(stop - start for start, stop in kept)
    return left


def _comparable(table: Columns, group: list[int]) -> list[int]:
    """A lead's rate is compared only if it and every pulse are mostly usable, and so share time."""
    shared = (table["usable"][group] > 0.5).all()
    return [series for series in group if shared or table["signal"][series] != ECG]


def _is_unusual(signals: Any, rates: Any, rises: Any) -> Any:
    unusual = ~((rates >= USUAL_RATES[0]) & (rates <= USUAL_RATES[1]))
    for signal, (shortest, longest) in USUAL_RISES.items():
        unusual |= (signals == signal) & ((rises < shortest) | (rises > longest))
    return unusual


def _rate_warning(signal: str, rate: float, rise: float) -> str:
    if not USUAL_RATES[0] <= rate <= USUAL_RATES[1]:
        return f"a mean rate of {rate:.0f} a minute is unusual: {_CHECK}"
    what = "narrow" if rise < USUAL_RISES[signal][0] else "wide"
    return f"pulses that rise in {1000 * rise:.0f} ms are unusually {what}: {_CHECK}"

"""The column `warnings`: reasons to check a whole recording."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bsdtw_dask.storage.results import Columns, own_digest
from bsdtw_dask.storage.reviewed import Reviewed

ENOUGH_SECONDS = 15.0
"""Less usable time than this says too little about a rate."""
DISAGREEMENT = 1.15
USUAL_RATES = (36.0, 180.0)
USUAL_RISES = {"ppg": (0.12, 0.34), "abp": (0.07, 0.3), "ipg": (0.08, 0.36)}
"""Seconds from onset to peak. About one ICU channel in a hundred is outside these limits."""
MIN_USABLE_SHARE = 0.05
_CHECK = "check the sampling rate (--fs)"


def recording_warnings(results: Reviewed, table: Columns) -> Columns:
    """For each series of `table`, its warnings as one text, or None."""
    with np.errstate(all="ignore"):
        rises = results["rise_seconds"] / results["usable_intervals"]
    rated = results["usable_seconds"] >= ENOUGH_SECONDS
    found: dict[int, list[str]] = defaultdict(list)
    channels = defaultdict(list)
    for series in np.flatnonzero(rated).tolist():
        channels[table["recording"][series]].append(series)
        found[series] += _rate_warnings(
            table["signal"][series], table["pulse_rate"][series], rises[series]
        )
    for group in channels.values():
        rates = table["pulse_rate"][group]
        if rates.max() > DISAGREEMENT * rates.min():
            listed = ", ".join(f"{table['channel'][s]} {table['pulse_rate'][s]:.0f}" for s in group)
            for series in group:
                found[series].append(f"its channels disagree on the rate ({listed} a minute)")
    for series in np.flatnonzero(table["usable"] < MIN_USABLE_SHARE).tolist():
        if table["duration"][series] >= ENOUGH_SECONDS:
            lively = table["noise"][series] > 0.5 and series not in results.applying
            advice = "; look at it, and check --fs, --signal and --polarity" if lively else ""
            found[series].append(f"hardly any of it is usable{advice}")
    for series in np.flatnonzero(results["found_by"] != results.attributes["version"]).tolist():
        if table["status"][series] == "ok":
            found[series].append(f"its beats are still those of {results['found_by'][series]}")
    for series, edits in results.applying.items():
        digests = {own_digest(results["digest"][s]) for s in results.series_of(edits[0].recording)}
        if any(edit.digest not in digests for edit in edits):
            found[series].append("its signal has changed since it was edited: check those edits")
    first: dict[str, int] = {}
    for series in np.flatnonzero(rated).tolist():
        twin = first.setdefault(str(results["digest"][series]), series)
        if table["recording"][twin] != table["recording"][series]:
            found[series].append(f"it has the same samples as {table['recording'][twin]}")
    texts = ["; ".join(found.get(series, ())) or None for series in range(len(results))]
    return {"warnings": np.array(texts, object)}


def _rate_warnings(signal: str, rate: float, rise: float) -> Iterator[str]:
    shortest, longest = USUAL_RISES.get(signal, (0, np.inf))
    if not USUAL_RATES[0] <= rate <= USUAL_RATES[1]:
        yield f"a mean rate of {rate:.0f} a minute is unusual: {_CHECK}"
    elif rise < shortest or rise > longest:
        what = "narrow" if rise < shortest else "wide"
        yield f"pulses that rise in {1000 * rise:.0f} ms are unusually {what}: {_CHECK}"

"""The totals of a results store, for the terminal and the report."""

from typing import Any

import numpy as np

from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.recordings import recording_columns
from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.cohort import Cohort
from bsdtw_dask.storage.results import Results


def totals(results: Results, warned: list[tuple[str, str, str]] | None = None) -> dict[str, str]:
    """The headline numbers of a store, as text. `warned` saves calling `series_warnings`."""
    warned = series_warnings(results) if warned is None else warned
    status, seconds = results["status"], np.nansum(results["duration"])
    usable, intervals = results["usable_seconds"].sum(), results["usable_intervals"].sum()
    summary = {
        "recordings": f"{len(set(results['recording'].tolist())):,}",
        "subjects": f"{len(set(results['subject'].tolist()) - {''}):,}",
        "channels analysed": f"{(status == 'ok').sum():,}",
        "hours of signal": f"{seconds / 3600:,.2f}",
        "beats": f"{results.count:,}",
        "usable time": f"{usable / max(seconds, 1e-9):.1%}",
        "mean pulse rate": f"{60 * intervals / usable:.0f}/min" if usable else "none",
    }
    counts = {name: (status == name).sum() for name in ("failed", "skipped")}
    counts["with no_pulse"] = len(DerivedTables(results).with_no_pulse())
    counts["with warnings"] = len({recording for recording, _, _ in warned})
    return summary | {name: f"{count:,}" for name, count in counts.items() if count}


def series_warnings(results: Results) -> list[tuple[str, str, str]]:
    """The recording, channel and warnings of each series that has any."""
    table = recording_columns(results)
    rows = zip(table["recording"], table["channel"], table["warnings"], strict=True)
    return [row for row in rows if row[2]]


def channel_rows(results: Results) -> list[dict[str, Any]]:
    """A row for each series. What only the cohort knows is None if that is gone."""
    names = ("recording", "subject", "channel", "signal", "fs", "status", "reason", "duration")
    columns = {name: results[name].tolist() for name in names}
    columns |= {
        "signal": results.labels["signal"].tolist(),
        "beats": results["beat_count"].tolist(),
    }
    try:
        known = {
            (row["recording"], row["channel"]): row for row in Cohort(results.signals).channels()
        }
    except InputError:
        known = {}
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    for row, usable in zip(rows, results["usable_seconds"].tolist(), strict=True):
        channel = known.get((row["recording"], row["channel"]), {})
        row |= {name: channel.get(name) for name in ("samples", "missing", "units")}
        row["usable"] = round(usable / row["duration"], 4) if row["duration"] else None
    return rows

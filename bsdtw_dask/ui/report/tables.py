"""The report's long tables, which its script shows a page at a time."""

import base64
import gzip
import json
from typing import Any

import numpy as np

from bsdtw_dask.analysis.recording_warnings import MIN_USABLE_SHARE
from bsdtw_dask.kernels.jit import Flags
from bsdtw_dask.methods.episodes.definitions import KINDS, SENSOR_FAULT
from bsdtw_dask.names import SHARES
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.ui.report.episodes import Loss
from bsdtw_dask.ui.report.places import Places
from bsdtw_dask.ui.report.timelines import Timelines

STATUSES = ("failed", "no_pulse", "doubtful", "unusable", "skipped", "ok", "excluded", "reviewed")
"""The worst first."""
LONGEST_PLAIN = 500_000
"""Bytes. A longer table is compressed within the page."""


def recording_table(
    table: Columns, timelines: Timelines, typical: Columns, losses: list[Loss], is_excluded: Flags
) -> Columns:
    """A row for each series. The columns that matter most come first, and so fit the page."""
    lost = np.full(len(table["status"]), np.nan)
    lost[[loss.series for loss in losses]] = [round(loss.seconds) for loss in losses]
    statuses = {
        "reviewed": table["reviewed"],
        "failed": table["status"] == "failed",
        "skipped": table["status"] == "skipped",
        "no_pulse": ~np.isnan(lost),
        "excluded": is_excluded,
        "unusable": ~(table["usable"] >= MIN_USABLE_SHARE * (1 - table["excluded"])),
        "doubtful": table["warnings"].astype(bool),
    }
    shown = {name: table[name] for name in ("recording", "channel")}
    shown["status"] = np.select(list(statuses.values()), list(statuses), "ok")
    shown |= {"no_pulse": lost} if losses else {}
    shown |= {"usable %": (100 * table["usable"]).round(1), "rate": table["pulse_rate"].round(1)}
    shown |= {name: typical[name].round() for name in ("sbp", "dbp")}
    shown["timeline"] = np.array(timelines.encoded(), object)
    shown["why"] = np.where(table["status"] == "ok", table["warnings"], table["reason"])
    shown |= {"subject": table["subject"], "minutes": (table["duration"] / 60).round(1)}
    shown |= {"beats": table["beats"]} | {name: typical[name].round() for name in ("rmssd", "sdnn")}
    shown |= {f"{state} %": (100 * table[state]).round(1) for state in SHARES}
    return shown | ({"edits": table["edits"]} if table["edits"].any() else {})


def worst_first(shown: Columns) -> Any:
    """The order of the rows of `recording_table`."""
    ranks = [STATUSES.index(status) for status in shown["status"].tolist()]
    return np.lexsort((np.nan_to_num(shown["usable %"]), np.array(ranks)))


def episode_table(episodes: Columns, table: Columns, places: Places) -> Columns:
    """A row for each episode: the longest of each kind first, and sensor faults last."""
    seconds = episodes["stop"] - episodes["start"]
    order = np.lexsort((-seconds, episodes["kind"], episodes["kind"] == SENSOR_FAULT))
    series, starts = episodes["series"][order], episodes["start"][order]
    return {
        "command": np.array(places.commands(series, starts), object),
        **{name: table[name][series] for name in ("recording", "channel")},
        "kind": np.array(KINDS)[episodes["kind"][order]],
        "start": np.array(places.times(series, starts), object),
        "seconds": seconds[order].round(),
        "extreme": episodes["extreme"][order].astype(np.float64).round(1),
        "reviewed": np.where(table["reviewed"][series], "yes", ""),
    }


def packed(table: Columns, order: Any = slice(None)) -> dict[str, Any]:
    """As the page's script takes it."""
    columns = [
        [cell if cell == cell else None for cell in column[order].tolist()]
        for column in table.values()
    ]
    plain = {"names": list(table), "columns": columns}
    if len(text := json.dumps(plain, separators=(",", ":")).encode()) <= LONGEST_PLAIN:
        return plain
    return {"gzip": base64.b64encode(gzip.compress(text, mtime=0)).decode()}

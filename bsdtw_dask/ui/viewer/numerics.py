"""The monitor's own rates and pressures, to be drawn beside ours."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.numerics import readings_of
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.names import PULMONARY, SYSTEMIC, VENOUS
from bsdtw_dask.storage.results import Results

RATE, PRESSURE = "rate", "pressure"
_RATE = re.compile(r"(?i)(^|[\W_])(hr|pr|pulse)($|[\W_\d])|(heart|pulse)[\W_]?rate")
_PRESSURE = re.compile(r"(?i)bp|(^|[\W_])(art|map|pap?|cvp|sys|dia)|arterial|cuff")
_SITES = {
    PULMONARY: re.compile(r"(?i)(^|[\W_])(pa(p|[sdm]?($|[\W_\d]))|pulm)"),
    VENOUS: re.compile(r"(?i)cvp|(^|[\W_])ven"),
}
MARKERS = {
    "circle": "○",
    "inverted_triangle": "▽",
    "triangle": "△",
    "square": "□",
    "diamond": "◇",
    "x": "╳",
    "cross": "+",
    "star": "☆",
    "y": "Y",
    "asterisk": "✳",
    "hex": "⬡",
    "dash": "─",
    "circle_x": "⊗",
    "square_x": "⊠",
    "circle_cross": "⊕",
    "square_cross": "⊞",
    "circle_dot": "⊙",
    "square_dot": "⊡",
    "triangle_dot": "◬",
    "diamond_dot": "⟐",
}
"""Bokeh's, each with its sign in the legend. Every name has its own, so no more are shown."""


class Readings(NamedTuple):
    """All of one name, in order of time."""

    name: str
    kind: str
    site: str
    """Of a pressure. It is drawn on the lanes of that site."""
    marker: str
    times: Doubles
    values: Doubles


def read_comparable(results: Results, series: int) -> list[Readings]:
    """Those of a series' recording that are, by their names, pulse rates or blood pressures."""
    found = defaultdict(list)
    for name, units, times, values in readings_of(results, series):
        if _RATE.search(name) and not mmhg_per_unit(units):
            found[name, RATE].append([times, values])
        elif _PRESSURE.search(name) and (scale := mmhg_per_unit(units or "mmHg")):
            found[name, PRESSURE].append([times, scale * values])
    readings = []
    for ((name, kind), blocks), marker in zip(found.items(), MARKERS, strict=False):
        rows = np.concatenate(blocks, axis=1)
        rows = rows[:, rows[1] > 0]  # a monitor writes zero for a value that it does not have
        times, values = rows[:, rows[0].argsort(kind="stable")]
        site = next((site for site, pattern in _SITES.items() if pattern.search(name)), SYSTEMIC)
        readings.append(
            Readings(name, kind, site if kind == PRESSURE else "", marker, times, values)
        )
    return readings


def points(readings: list[Readings], start: float, stop: float, most: int) -> list[dict[str, Any]]:
    """Of each name, the readings from `start` to `stop`; their means, if there are over `most`."""
    drawn = []
    for name, kind, site, marker, times, values in readings:
        part = slice(*times.searchsorted([start, stop]))
        times, values = times[part], values[part]
        if len(times) > most:
            bins = ((times - start) / (stop - start) * most).astype(int)
            counts = np.bincount(bins)
            times, values = (
                np.bincount(bins, c)[counts > 0] / counts[counts > 0] for c in (times, values)
            )
        drawn.append(
            {"name": name, "kind": kind, "site": site, "marker": marker, "x": times, "y": values}
        )
    return drawn

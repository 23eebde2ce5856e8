"""From beats to the measures of their windows, before `finishing.finish`."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.windows import hrv, reliability
from bsdtw_dask.methods.windows.breathing import breathing
from bsdtw_dask.methods.windows.definitions import (
    AVERAGED,
    NONLINEAR,
    PRESSURE_SPREADS,
    SPECTRAL,
    SPREADS,
)
from bsdtw_dask.methods.windows.fibrillation import fibrillation
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid

_NEEDED_COLUMNS = {name: (name,) for name in AVERAGED} | {
    "pulse_rate": ("tracked_rate",),
    "fibrillation": ("amplitude", "artefact", "tracked_rate"),
    "breathing_rate": ("amplitude", "foot"),
    "ppv": ("amplitude", "foot", "sbp", "dbp"),
    "hrv_reliable": reliability.NEEDED_COLUMNS,
}


def needed_columns(wanted: Collection[str]) -> list[str]:
    """The columns of beats that some measures read."""
    more = {name for measure in wanted for name in _NEEDED_COLUMNS.get(measure, ())}
    return ["time", "ibi", "quality", *sorted(more)]


def measure_windows(
    beats: BeatBatch,
    grid: Grid,
    wanted: Collection[str],
    timed_as: Sequence[str],
    keep_ectopic: bool = False,
    known: Beats | None = None,
) -> Beats:
    """At least the `wanted` measures. Those that are `known` already are not computed again.

    `timed_as` has each series' signal, if its `time` is an R peak or was learned against them.
    """
    wanted, borders = set(wanted), beats.borders(grid)
    found: dict[str, Any] = {"start": grid.starts, "stop": grid.starts + grid.seconds}
    found |= known or {}
    found |= hrv.means(beats, borders, grid.seconds)
    for names, measure in (
        ((*SPREADS, "ectopic", "hrv_reliable"), hrv.time_domain),
        (SPECTRAL, hrv.frequency_domain),
        (NONLINEAR, hrv.nonlinear),
    ):
        if wanted.intersection(names):
            normal = beats.usable if keep_ectopic else beats.normal
            found |= measure(beats, normal, borders, grid.seconds)
    if wanted & {"fibrillation", "hrv_reliable"} and "fibrillation" not in found:
        found["fibrillation"] = fibrillation(beats, grid)
    if "hrv_reliable" in wanted:
        signals = np.array(timed_as, str)[grid.series]
        found["hrv_reliable"] = reliability.hrv_reliable(
            beats, borders, grid.seconds, found, signals, keep_ectopic
        )
    for name in wanted.intersection(PRESSURE_SPREADS):
        found[name] = hrv.pressure_spread(beats, PRESSURE_SPREADS[name], borders)
    if wanted & {"breathing_rate", "ppv"}:
        found |= breathing(beats, grid, "ppv" in wanted)
    return found

"""The table `numerics`: the monitor's own readings, on the clock of their recording."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.signals.coding import Samples
from bsdtw_dask.storage.signals.numerics import read_numerics
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.columns import NUMERICS
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import Block, LazyTable

_CUFF = re.compile(r"(?i)ni?bp|non_?inv|cuff")
_LEVELS = {
    "sbp": re.compile(r"(?i)sys|sbp|bp[\W_]?s$"),
    "map": re.compile(r"(?i)mean|mbp|map|bp[\W_]?m$"),
    "dbp": re.compile(r"(?i)dia|dbp|bp[\W_]?d$"),
}
SAME_READING = 5.0
"""Seconds within which the three pressures of one cuff reading are stamped."""


def readings_of(results: Results, series: int) -> Iterator[tuple[str, str, Samples, Samples]]:
    """As `read_numerics`, for the recording of a series."""
    name, signals = str(results["recording"][series]), results.signals
    entry = signals.entry(name) if name in signals else None
    if entry and entry.start == results["start"][series]:  # a cohort store may have changed since
        yield from read_numerics(signals.location, entry.numerics)


def numerics_table(subset: Subset) -> LazyTable:
    """The table `numerics`."""
    blocks = partial(_blocks, subset.results)
    return LazyTable.of(subset, NUMERICS, blocks, labels=("recording", "subject"))


def _blocks(results: Results, _: Any, wanted: Any) -> Iterator[Block]:
    """Each recording's rows go with the first of its series that is wanted."""
    names, clocks = results["recording"][wanted], Clocks.of(results)
    for series in wanted[np.append(True, names[1:] != names[:-1])[: len(names)]].tolist():
        for name, units, times, values in readings_of(results, series):
            yield {
                "series": np.full(len(times), series),
                "name": np.full(len(times), name, object),
                "time": times,
                "clock": clocks.at(np.full(len(times), series), times),
                "value": values,
                "units": np.full(len(times), units or None, object),
            }.copy


def cuff_readings(readings: Iterable[tuple[str, str, Samples, Samples]]) -> Samples | None:
    """Rows of the time and the systolic, mean and diastolic pressure, in mmHg; None if none.

    A monitor repeats a reading until the next. One that it shows from the start is of unknown age.
    """
    from bsdtw_dask.methods.waveform.units import mmhg_per_unit

    found: dict[str, list[Samples]] = defaultdict(list)
    for name, units, times, values in readings:
        level = next((level for level, word in _LEVELS.items() if word.search(name)), None)
        if level and _CUFF.search(name) and (scale := mmhg_per_unit(units or "mmHg")):
            found[level].append(np.column_stack([times, scale * values]))
    if not {"sbp", "dbp"} <= found.keys():
        return None
    levels = {level: np.unique(np.concatenate(rows), axis=0) for level, rows in found.items()}
    times, sbp = levels["sbp"].T
    dbp, mean = (_at(times, levels.get(level, np.empty((0, 2)))) for level in ("dbp", "map"))
    table = np.column_stack(
        [times, sbp, np.where(np.isnan(mean), dbp + (sbp - dbp) / 3, mean), dbp]
    )
    table = table[(dbp > 0) & (sbp > dbp)]
    is_repeat = (np.diff(table[:, 1:], axis=0, prepend=np.nan) == 0).all(axis=1)
    is_stale = np.append(is_repeat[1:], False)[: len(table)] & (table[:, 0] < SAME_READING)
    table = table[~is_repeat & ~is_stale & (table[:, 0] >= 0)]
    return table if len(table) else None


def _at(times: Samples, rows: Samples) -> Samples:
    """The nearest value to each time, or NaN if none is near."""
    if not len(rows):
        return np.full(len(times), np.nan)
    nearest = ((rows[1:, 0] + rows[:-1, 0]) / 2).searchsorted(times)
    return np.where(np.abs(rows[nearest, 0] - times) <= SAME_READING, rows[nearest, 1], np.nan)

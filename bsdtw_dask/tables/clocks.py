"""Clock time: what the wall clock showed. Without a stated zone, a time with an offset is in UTC.

Microseconds reach years such as 2704, to which de-identified records are moved.
"""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.spans import ALWAYS, instant

Times = NDArray[np.datetime64]
Seconds = NDArray[np.float64]
ENCODING = {"units": "microseconds since 1970-01-01", "dtype": "int64"}
"""How xarray is to write them to a file. By itself, it would count nanoseconds."""


def parse_clock(value: Any) -> np.datetime64:
    """Parse ISO 8601, a `datetime` or a `datetime64`. An empty text gives NaT."""
    try:
        text = value.isoformat() if isinstance(value, datetime.datetime) else value
        return np.datetime64(instant(text) if isinstance(text, str) and text else text, "us")
    except (ValueError, TypeError):
        raise InputError(f"{value!r:.40} is not a time; write it as 2024-03-14 10:00:00") from None


class _Steps(NamedTuple):
    """Those of one clock, after its start."""

    at: Seconds
    behind: Seconds
    """By how much it is, before the first of them and after each."""


class Clocks(NamedTuple):
    """The wall clocks of some series, each by its place among those."""

    starts: Times
    """NaT if a file did not say."""
    offsets: Seconds
    """By which each is ahead of its start at first, where that is in UTC and a zone is stated."""
    steps: dict[int, _Steps]

    @classmethod
    def of(cls, results: Results, series: Any = slice(None)) -> "Clocks":
        """Those of all series of a store, or of some."""
        texts = results["start"][series].tolist()
        starts = np.array([parse_clock(text) for text in texts], "datetime64[us]")
        column = results.clock_steps.take(np.arange(len(results))[series])
        owners, steps = pc.list_parent_indices(column).to_numpy(), pc.list_flatten(column)
        at, shifts = (pc.struct_field(steps, name).to_numpy() for name in ("at", "shift"))
        is_offset = at <= -ALWAYS
        offsets = -np.bincount(owners[is_offset], shifts[is_offset], len(starts)).astype(float)
        stepping = {}
        for owner in np.unique(owners[~is_offset]).tolist():
            own = (owners == owner) & ~is_offset
            stepping[owner] = _Steps(at[own], np.append(0.0, shifts[own].cumsum()))
        return cls(starts, offsets, stepping)

    @property
    def token(self) -> list[Any]:
        """Equal only for equal clocks, as JSON."""
        steps = [[k, one.at.tolist(), one.behind.tolist()] for k, one in self.steps.items()]
        return [self.starts.astype(np.int64).tolist(), self.offsets.tolist(), steps]

    def at(self, series: NDArray[np.integer[Any]], seconds: Seconds) -> Times:
        """The times that lie so many seconds into each of some series."""
        ahead = self.offsets[series]
        for one in self.steps.keys() & np.unique(series).tolist() if self.steps else ():
            steps, own = self.steps[one], series == one
            ahead[own] -= steps.behind[steps.at.searchsorted(seconds[own], "right")]
        return self.starts[series] + np.rint(1e6 * (seconds + ahead)).astype("timedelta64[us]")

    def seconds_of(self, value: Any) -> tuple[Seconds, Seconds]:
        """The first and the last second of each series at which its clock shows a time.

        For a time that a clock skips, both are the second at which it does. A time with an offset
        is a moment in UTC. A series without a start gives NaN.
        """
        seconds = (parse_clock(value) - self.starts) / np.timedelta64(1, "s")
        if _has_offset(value):
            return seconds, seconds
        first, last = seconds - self.offsets, seconds - self.offsets
        for one, steps in self.steps.items():
            readings = first[one] + steps.behind
            begins, ends = np.append(-np.inf, steps.at), np.append(steps.at, np.inf)
            shown = readings[(begins <= readings) & (readings < ends)]
            shown = shown if len(shown) else begins[readings < begins][:1]
            first[one], last[one] = shown[0], shown[-1]
        return first, last


def zone_of(results: Results) -> str:
    """That of all clocks of a store; empty if they have several, or if it is no longer known."""
    if signals := results.signals_if_any:
        zones = {zone or "UTC" for zone in signals.snapshot.sources.column("zone")}
        return "" if len(zones) > 1 else next(iter(zones), "UTC")
    return "" if Clocks.of(results).offsets.any() else "UTC"


def _has_offset(value: Any) -> bool:
    moment = datetime.datetime.fromisoformat(value) if isinstance(value, str) and value else value
    return getattr(moment, "tzinfo", None) is not None

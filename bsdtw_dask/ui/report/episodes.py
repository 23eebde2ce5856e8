"""What the report says of episodes: who lost their pulse, and how much there is of each kind."""

from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.methods.episodes.definitions import KINDS, NO_PULSE
from bsdtw_dask.storage.parts import Columns


class Loss(NamedTuple):
    """The episodes of `no_pulse` in one recording."""

    seconds: float
    series: int
    start: float
    """Those of the longest."""
    text: str


def losses(episodes: Columns, recordings: Any) -> list[Loss]:
    """One for each recording that has any, the longest first."""
    rows: dict[str, list[int]] = {}
    for row in np.flatnonzero(episodes["kind"] == NO_PULSE).tolist():
        rows.setdefault(recordings[episodes["series"][row]], []).append(row)
    found = []
    for own in rows.values():
        lengths = episodes["stop"][own] - episodes["start"][own]
        longest = own[lengths.argmax()]
        start, lowest = episodes["start"][longest], np.fmin.reduce(episodes["extreme"][own])
        text = f"{lengths.max():,.0f} s"
        if len(own) > 1:
            text = f"{len(own)} times, for {lengths.sum():,.0f} s in all; the longest is {text}"
        if not np.isnan(lowest):
            text += f"; the pressure fell to {lowest:.0f} mmHg"
        found.append(Loss(lengths.sum(), int(episodes["series"][longest]), start, text))
    return sorted(found, key=lambda loss: -loss.seconds)


def by_kind(episodes: Columns, recordings: Any) -> list[list[str]]:
    """A row for each kind that occurs: its episodes, their recordings and their minutes."""
    rows = []
    for number, kind in enumerate(KINDS):
        if (own := episodes["kind"] == number).any():
            names = set(recordings[np.unique(episodes["series"][own])].tolist())
            minutes = (episodes["stop"][own] - episodes["start"][own]).sum() / 60
            rows.append([kind, f"{own.sum():,}", f"{len(names):,}", f"{minutes:,.1f}"])
    return rows

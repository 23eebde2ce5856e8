"""The subject table's groups in the report: their medians, and who stands out among them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.storage.parts import Columns

MAX_GROUPS, MIN_PEERS = 12, 5
OUTLIER_DEVIATIONS = 3.5
"""Robust standard deviations from the group's median, as Iglewicz and Hoaglin advise."""


class ReportColumn(NamedTuple):
    """A column of the report's table."""

    label: str
    least_spread: float
    """In a more uniform group, a difference that does not matter would stand out."""


MEASURES = {
    "usable %": ReportColumn("Usable time (%)", 8),
    "rate": ReportColumn("Pulse rate (a minute)", 6),
    "rmssd": ReportColumn("RMSSD (ms)", 15),
    "sbp": ReportColumn("Systolic pressure (mmHg)", 8),
    "dbp": ReportColumn("Diastolic pressure (mmHg)", 6),
}


class Outlier(NamedTuple):
    """A series that is far from its peers in one measure."""

    distance: float
    series: int
    text: str


def groups_of(subject_metadata: Columns, chosen: Flags) -> dict[str, Flags]:
    """The group of all chosen series, and one for each value of metadata with few values."""
    groups = {"all": chosen}
    for name, column in subject_metadata.items():
        values = {value for value in column[chosen].tolist() if value == value} - {None}
        if 2 <= len(values) <= min(MAX_GROUPS, chosen.sum() / 2):
            for value in sorted(values):
                label = f"{value:g}" if isinstance(value, float) else value
                groups[f"{name} = {label}"] = chosen & (column == value)
    return groups


def medians(table: Columns, groups: dict[str, Flags], names: list[str]) -> list[list[Any]]:
    """A row for each group: its name, its size and the median of each measure."""

    def median(values: Doubles) -> str:
        return f"{np.nanmedian(values):.0f}" if np.isfinite(values).any() else ""

    return [
        [group, members.sum(), *(median(table[name][members]) for name in names)]
        for group, members in groups.items()
    ]


def outliers(table: Columns, groups: dict[str, Flags]) -> list[Outlier]:
    """The farthest first, each against the group in which it stands out most."""
    found: list[Outlier] = []
    for name, measure in MEASURES.items():
        farthest: dict[int, Outlier] = {}
        for one in _outliers_in(table[name], measure, groups):
            farthest[one.series] = max(one, farthest.get(one.series, one))
        found += farthest.values()
    return sorted(found, reverse=True)


def _outliers_in(
    values: Doubles, measure: ReportColumn, groups: dict[str, Flags]
) -> Iterator[Outlier]:
    """The outliers of each group. The group "all" counts only for a series that has no other."""
    placed = np.zeros(len(values), bool)
    for group, members in reversed(groups.items()):
        peers = members & np.isfinite(values)
        if peers.sum() >= MIN_PEERS:
            middle = np.median(values[peers])
            spread = max(1.4826 * np.median(np.abs(values[peers] - middle)), measure.least_spread)
            far = peers & (np.abs(values - middle) > OUTLIER_DEVIATIONS * spread)
            for series in np.flatnonzero(far & ~placed if group == "all" else far).tolist():
                text = f"{measure.label} is {values[series]:.0f}, against {middle:.0f} for {group}"
                yield Outlier(abs(values[series] - middle) / spread, series, text)
            placed |= peers

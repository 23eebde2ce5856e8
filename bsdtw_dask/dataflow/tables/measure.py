"""A user's own measure of every beat."""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask.dataflow.table import Grain, Margin, Rows, Table, Unit
from bsdtw_dask.dataflow.tables.features import COST, signal_of
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.errors import InputError, reason_of
from bsdtw_dask.methods.waveform.times import split_by_time
from bsdtw_dask.names import TIMES, signal_name
from bsdtw_dask.plugins import Plugin
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.doubtful import shown_beats
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.signals.pieces import SignalReader
from bsdtw_dask.storage.variables import SHOWN_BEAT

SECONDS, NEIGHBOURS, MARGIN = 600.0, 15.0, 30.0
"""A stretch of a fixed grid, and the seconds beyond it of the beats and of the samples given."""
FAILED = "failed"
"""The last column of a measure, which says whether the function raised."""

Call = tuple[int, Callable[[], Columns]]
"""How many beats one call of the function measures, and that call."""


@dataclass(frozen=True)
class Measure:
    """A function, and the columns of the beats that it is given."""

    plugin: Plugin
    columns: list[str]

    def table(self, name: str, definition: dict[str, Any], follows_edits: bool = False) -> Table:
        """Its values as a table. A stored one is of the detector's own beats."""
        return Table(
            name=name,
            # What a function that cannot be told apart has left in a checkpoint may be another's.
            version=secrets.token_hex() if self.plugin.unseen else self.plugin.version,
            outputs={name: definition},
            grain=Grain.BEAT,
            margin=Margin(1, 1),
            follows_edits=follows_edits,
            compute=partial(self._measure, name, definition),
            cost=COST,
        )

    def trial(self, unit: Unit, workspace: Workspace) -> list[str] | str:
        """The names of the values that it gives for a unit's first minutes, or why it failed."""
        _, call = next(self._calls([unit], workspace))[0]
        try:
            return list(call())
        except Exception as error:
            return reason_of(error)

    def _measure(
        self, name: str, definition: dict[str, Any], units: Sequence[Unit], workspace: Workspace
    ) -> Iterator[Rows]:
        given = definition["given"][:-1]
        for calls in self._calls(units, workspace):
            parts, failure = [], ""
            for count, call in calls:
                try:
                    if (found := call()).keys() != set(given):
                        raise InputError(f"it returned {list(found)}, but before {given}")
                    parts.append(np.column_stack([*(found[n] for n in given), np.zeros(count)]))
                except Exception as error:
                    failure = reason_of(error)
                    parts.append(np.tile([*[np.nan] * len(given), 1], (count, 1)))
            columns = zip(definition["names"], np.concatenate(parts).T, strict=True)
            yield Rows({name: dict(columns)}, failure)

    def _calls(self, units: Sequence[Unit], workspace: Workspace) -> Iterator[list[Call]]:
        """What the function sees of ten minutes does not depend on where segments end."""
        around = workspace.read_around(BEATS, [unit.beats for unit in units], self.columns)
        for unit, segments in zip(units, around, strict=True):
            beats = {name: np.concatenate([one[name] for one in segments]) for name in self.columns}
            first = sum(one.rows for one in unit.beats[: unit.own.start])
            own = range(first, first + unit.beats[unit.own.start].rows)
            call = partial(self._call, unit, workspace.samples(signal_of(unit)), beats)
            parts = split_by_time(beats["time"][own.start : own.stop], SECONDS)
            yield [(len(own[part]), partial(call, own[part])) for part in parts]

    def _call(self, unit: Unit, read: SignalReader, beats: Columns, own: range) -> Columns:
        import xarray as xr

        channel, row = signal_of(unit), unit.series.row
        start = beats["time"][own.start] // SECONDS * SECONDS
        first = max(round((start - MARGIN) * channel.fs), 0)
        samples = np.array(read(first, round((start + SECONDS + MARGIN) * channel.fs)))
        left, right = beats["time"].searchsorted([start - NEIGHBOURS, start + SECONDS + NEIGHBOURS])
        near = {
            n: c[left:right] - first / channel.fs if n in TIMES else c[left:right].copy()
            for n, c in beats.items()
        }
        shown = {
            n: SHOWN_BEAT[n].shown(c) for n, c in shown_beats(near, keep_doubtful=True).items()
        }
        signal = signal_name(row.signal, row.site)
        about = {"recording": row.recording, "channel": channel.name, "signal": signal}
        given = xr.Dataset(shown, attrs=about | {"units": units_of(channel.name, channel.units)})
        answer = _checked(self.plugin.load()(samples, channel.fs, given), right - left)
        return {name: column[own.start - left : own.stop - left] for name, column in answer.items()}


def _checked(answer: Any, count: int) -> Columns:
    if not isinstance(answer, Mapping) or not answer:
        raise InputError(f"it returned {answer!r:.40}; return {{name: one number a beat}}")
    columns = {str(name): np.asarray(values, np.float64) for name, values in answer.items()}
    for name, column in columns.items():
        if column.shape != (count,):
            raise InputError(
                f"its {name} has the shape {column.shape}; give a number for each of {count} beats"
            )
    return columns

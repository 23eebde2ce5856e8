"""A recording's numerics, gathered in the same pass over its file as its waveforms."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack

import numpy as np

from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.channels import NUMERICS_GROUP, is_numeric
from bsdtw_dask.readers.recording import BLOCK, Recording, Samples, Waveform
from bsdtw_dask.readers.timing.spools import Spool, spool_file

MOST_CHANGES = 0.1
"""A numeric that is written on every row of a waveform changes on fewer than this share of them."""


class Readings:
    """Takes the samples of the channels in `indices`, and then gives all readings."""

    def __init__(self, recording: Recording, pulses: Collection[int], stack: ExitStack) -> None:
        """`pulses` are waveforms whatever their names. `stack` closes the temporary file."""
        self._recording, self._stack = recording, stack
        stamped = {one.name for one in recording.numerics}
        self.indices = [
            index
            for index, one in enumerate(recording.waveforms)
            if one.name not in stamped
            and (one.fs < LOWEST_FS or (is_numeric(one.name) and index not in pulses))
        ]
        self._done, self._last = dict.fromkeys(self.indices, 0), dict.fromkeys(self.indices, np.nan)
        self._spool: Spool | None = None
        self.waveforms: set[int] = set()
        """Those of `indices` that have turned out to be no numerics."""

    @property
    def names(self) -> list[tuple[str, str]]:
        """The name and the units of each numeric, in the order of their numbers."""
        own = [self._recording.waveforms[index] for index in self.indices]
        pairs = [(one.name, one.units) for one in own] + [n[:2] for n in self._recording.numerics]
        return [(NUMERICS_GROUP.sub("", name), units) for name, units in pairs]

    def add(self, index: int, samples: Samples) -> None:
        """The next samples of a channel. A value that is held on a waveform's rows counts once."""
        fs, first = self._recording.waveforms[index].fs, self._done[index]
        self._done[index] += len(samples)
        is_new = np.isfinite(samples)
        if fs >= LOWEST_FS and len(samples):
            is_new &= np.diff(samples, prepend=self._last[index]) != 0
            self._last[index] = samples[-1]
            if is_new.sum() > max(MOST_CHANGES * len(samples), 1):
                self.waveforms.add(index)
        if index not in self.waveforms and len(rows := np.flatnonzero(is_new)):
            self._spool = self._spool or Spool(self._stack.enter_context(spool_file()), 3)
            number = np.full(len(rows), self.indices.index(index))
            self._spool.append(np.column_stack([number, (first + rows) / fs, samples[rows]]))

    def left_out(self, taken: Collection[int]) -> list[Waveform]:
        """The waveforms that are neither taken nor numerics."""
        kept = {*taken, *self.indices} - (self.waveforms - {*taken})
        waveforms = enumerate(self._recording.waveforms)
        return [one for index, one in waveforms if one.fs >= LOWEST_FS and index not in kept]

    def rows(self) -> Iterator[Samples]:
        """Blocks of rows: a numeric's number, the seconds from the start, and the value."""
        dropped = [self.indices.index(index) for index in self.waveforms]
        for rows in self._spool.blocks(BLOCK) if self._spool else ():
            yield rows[~np.isin(rows[:, 0], dropped)]
        for number, numeric in enumerate(self._recording.numerics, len(self.indices)):
            for rows in numeric.readings():
                rows = np.unique(
                    rows[np.isfinite(rows).all(axis=1)], axis=0
                )  # some were sent again
                yield np.column_stack([np.full(len(rows), number), rows])

"""Feeding the engine samples as they arrive, in bounded memory."""

from functools import partial

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.epochs import Channel, Engine
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.names import ACCELERATION


class StreamBuffer:
    """Holds one epoch with its margins, and analyses it as soon as it is whole."""

    def __init__(
        self,
        fs: float,
        signal: str,
        settings: Settings,
        units: str = "",
        site: str = "",
        axes: int = 0,
    ) -> None:
        """With `axes`, each sample is a row: the signal, and then its accelerometer."""
        kinds = [signal, *[ACCELERATION] * axes]
        channels = [
            Channel(partial(self._read, i), fs, k, units, site=site) for i, k in enumerate(kinds)
        ]
        self._engine = Engine(channels, settings)
        self._fs = fs
        grid = self._engine.grid
        length = round((grid.before + grid.length + grid.after) * fs) + 2
        self._buffer = np.empty((len(kinds), length))
        self._first = 0
        self.received = 0

    @property
    def no_beats(self) -> Beats:
        """A table with no beats."""
        return self._engine.no_beats

    def push(self, samples: Doubles) -> Beats:
        """Take samples in, and return the beats that became final."""
        engine, parts = self._engine, []
        while len(samples):
            wanted = engine.grid.window(engine.epoch, self._fs)[1] - self.received
            taken, samples = samples[:wanted], samples[wanted:]
            self._buffer[:, self.received - self._first :][:, : len(taken)] = taken.T
            self.received += len(taken)
            if len(taken) == wanted:
                parts.append(engine.advance())
                self._forget(engine.grid.window(engine.epoch, self._fs)[0])
        return engine.as_columns(parts)

    def flush(self) -> Beats:
        """End the signal, and return the remaining beats."""
        engine = self._engine
        remaining = engine.grid.count(self.received / self._fs) - engine.epoch
        return engine.as_columns([*(engine.advance() for _ in range(remaining)), engine.release()])

    def _read(self, row: int | slice, first: int, stop: int) -> Doubles:
        return self._buffer[row, first - self._first : min(stop, self.received) - self._first]

    def _forget(self, first: int) -> None:
        kept = self._read(slice(None), first, self.received)
        self._buffer[:, : kept.shape[1]] = kept
        self._first = first

"""Beats from samples as they arrive."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bsdtw_dask.errors import InputError
from bsdtw_dask.in_memory.dataset import Labels, as_dataset, provenance, with_all_columns
from bsdtw_dask.in_memory.detect import as_samples, motion_axes
from bsdtw_dask.methods.engine.streaming import StreamBuffer
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import (
    check_rate,
    check_signal,
    check_units,
    parse_settings,
)
from bsdtw_dask.names import signal_name
from bsdtw_dask.storage.doubtful import ArrivingBeats


class Stream:
    """Find beats in samples as they arrive, in bounded memory.

    The beats equal those of `detect`. They become final after every ten minutes of signal or, with
    ``live=True``, within about three seconds.

    Parameters
    ----------
    fs : float
        The sampling rate in Hz.
    signal : {"ppg", "abp", "pap", "cvp", "ipg"}, default "ppg"
        The kind of signal.
    units : str, optional
        The units of the samples, as for `detect`.
    site : {"systemic", "pulmonary", "venous"}, optional
        Where a pressure is measured, as for `detect`.
    keep_doubtful : bool, default False
        As for `detect`.
    **settings
        As for `detect`.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples = bsdtw_dask.simulate(seconds=60, fs=125, rate=60).samples
    >>> stream = bsdtw_dask.Stream(fs=125, live=True)
    >>> parts = [stream.push(second) for second in samples.reshape(60, 125)]
    >>> sum(part.sizes["beat"] for part in [*parts, stream.flush()])
    60
    """

    def __init__(
        self,
        fs: float,
        signal: str = "ppg",
        *,
        units: str | None = None,
        site: str | None = None,
        keep_doubtful: bool = False,
        **settings: Any,
    ) -> None:
        kind, site = check_signal(signal, site)
        self._arriving = ArrivingBeats(keep_doubtful)
        self._about = (
            check_rate(fs),
            kind,
            parse_settings(settings),
            check_units(units),
            site,
        )
        self._attributes: dict[str, Any] = provenance(self._about[2]) | {
            "fs": fs,
            "signal": signal_name(kind, site),
            "units": self._about[3],
        }
        self._buffer: StreamBuffer | None = None
        self._start(0)

    def push(self, samples: ArrayLike, motion: ArrayLike | None = None) -> xr.Dataset:
        """Add samples to the end of the signal.

        Parameters
        ----------
        samples : float or array_like
            One sample or many, in the stream's units, with NaN where they are missing.
        motion : array_like of shape (samples, axes), optional
            An accelerometer, as for `detect`. Give it with every push or with none.

        Returns
        -------
        xarray.Dataset
            The beats that became final, as from `detect`. Times are seconds from the first push.

        Examples
        --------
        >>> import bsdtw_dask
        >>> samples = bsdtw_dask.simulate(seconds=10, fs=125, rate=60).samples
        >>> bsdtw_dask.Stream(fs=125, live=True).push(samples).sizes["beat"]
        7
        """
        if self._buffer is None:
            raise InputError("this stream has been flushed; start a new Stream")
        rows = as_samples(np.atleast_1d(samples))[:, None]
        if motion is not None:
            rows = np.hstack([rows, motion_axes(motion, len(rows), *self._about[1:3])])
        if (axes := rows.shape[1] - 1) != self._axes and len(rows):
            if self._buffer.received:
                raise InputError(
                    "give motion with every push or with none; NaN where it is missing"
                )
            self._start(axes)
        return self._dataset(self._buffer.push(rows))

    def flush(self) -> xr.Dataset:
        """End the signal.

        Returns
        -------
        xarray.Dataset
            The beats that no `push` has returned.

        Examples
        --------
        >>> import bsdtw_dask
        >>> stream = bsdtw_dask.Stream(fs=125)
        >>> stream.push(bsdtw_dask.simulate(seconds=10, fs=125, rate=60).samples).sizes["beat"]
        0
        >>> stream.flush().sizes["beat"]
        10
        """
        buffer, self._buffer = self._buffer, None
        return self._dataset(buffer.flush()) if buffer else self._empty.copy()

    def _start(self, axes: int) -> None:
        self._axes, self._buffer = axes, StreamBuffer(*self._about, axes)
        self._empty = self._shown(self._buffer.no_beats)

    def _dataset(self, beats: Beats) -> xr.Dataset:
        if not len(beats["time"]):
            return self._empty.copy()
        return self._shown(beats)

    def _shown(self, beats: Beats) -> xr.Dataset:
        shown = self._arriving.shown(with_all_columns([beats]))
        labels = Labels.unnamed(self._attributes["signal"])
        return as_dataset([labels], [len(beats["time"])], shown, self._attributes)

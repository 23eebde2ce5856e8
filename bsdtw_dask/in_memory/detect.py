"""Beats from the samples of a whole signal."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.in_memory.time_index import index_of, time_grid
from bsdtw_dask.methods.engine.counts import TimeCounts
from bsdtw_dask.methods.engine.epochs import Channel, epoch_grid, run_epochs
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import (
    Settings,
    check_signal,
    check_units,
    parse_settings,
)
from bsdtw_dask.names import ACCELERATION, ECG, MULTI_CHANNEL_METHODS, STATES, WEIGHTS, signal_name
from bsdtw_dask.readers.channels import kind_of, units_of
from bsdtw_dask.storage.doubtful import shown_beats
from bsdtw_dask.storage.variables import SHOWN_BEAT
from bsdtw_dask.version import __version__


def detect(
    samples: ArrayLike | Mapping[str, ArrayLike],
    fs: float | Mapping[str, float] | None = None,
    signal: str = "ppg",
    *,
    units: str | None = None,
    site: str | None = None,
    motion: ArrayLike | None = None,
    keep_doubtful: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Find the beats of one signal in memory.

    Parameters
    ----------
    samples : array_like or mapping of str to array_like
        The waveform, in any units, with NaN where it is missing. A Series or a DataArray keeps the
        gaps of its index. For ``method="wtw"``, give a mapping from channel names to waveforms.
    fs : float or mapping of str to float, optional
        The sampling rate in Hz. It is needed unless a time index gives it. For several channels,
        give one rate or a mapping.
    signal : {"ppg", "abp", "pap", "cvp", "ipg", "ecg"}, default "ppg"
        The kind of signal. "pap" and "cvp" are pulmonary and venous pressures. For "ecg", the
        result holds R peaks.
    units : str, optional
        The units of the samples. A pressure without units such as "mmHg" or "kPa" gets ``sbp``,
        ``dbp`` and ``map`` only where its values are plainly mmHg. "Ohm/s" says that an impedance
        was recorded as its slope.
    site : {"systemic", "pulmonary", "venous"}, optional
        Where a pressure is measured, which sets its plausible limits. The default is systemic.
    motion : array_like of shape (samples, axes), optional
        An accelerometer for a wrist PPG, at the same rate, in any units, with gravity included.
    keep_doubtful : bool, default False
        Also give the values that are NaN because they are doubtful: the measurements of a beat
        whose ``quality`` is under 0.5, and each ``ibi`` that begins or ends at one.
    **settings
        ``method``
            "boosted" (the default), "paper-st", "paper-dt", "spring", "threshold", "iem", "wtw",
            an installed plugin's name, or a function from ``(samples, fs)`` to beat times in s.
        ``polarity``
            "auto" (the default) recognises an inverted PPG or IPG. "upright" and "inverted" say so.
        ``template``
            A `Template` to use in place of the built-in one.
        ``ensemble_size``
            How many templates are kept, from 1 to 16. The default is 4, and 1 learns none.
        ``live``
            If true, each beat is decided within seconds, from a shorter past.
        ``accelerometer``
            If false, an accelerometer is ignored.

    Returns
    -------
    xarray.Dataset
        The beats, on the dimension ``beat``: ``time``, the landmarks (fiducial points) and ``ibi``
        in seconds, ``quality`` from 0 to 1, ``artefact``, and for ABP the pressures. With dates in
        the index there is also ``clock``. The attributes give the shares of time that are usable,
        missing, flat, clipped and noise, and whether the signal is ``inverted``.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples = bsdtw_dask.simulate(seconds=60, fs=125, rate=60).samples
    >>> beats = bsdtw_dask.detect(samples, fs=125)
    >>> round(float(beats.ibi.mean()), 1)
    1.0
    """
    chosen, given = parse_settings(settings), list[tuple[Any, Any, str, str]]()
    is_lead = str(signal).lower() == ECG
    kind, site = (ECG, "") if is_lead else check_signal(signal, site)
    if isinstance(samples, Mapping):
        if chosen.method not in MULTI_CHANNEL_METHODS or not 0 < len(samples) <= len(WEIGHTS):
            raise InputError(f'give one signal, or 1 to {len(WEIGHTS)} with method="wtw"')
        rates = {name: fs.get(name) if isinstance(fs, Mapping) else fs for name in samples}
        given = [(x, rates[n], kind_of(n), units_of(n, "")) for n, x in samples.items()]
    elif chosen.ecg:
        raise InputError('ecg serves recordings; for a lead by itself, pass signal="ecg"')
    elif is_lead:
        chosen, given = dataclasses.replace(chosen, ecg=True), [(samples, fs, ECG, "")]
    else:
        given = [(samples, fs, kind, check_units(units))]
    places = [time_grid(index_of(values), rate) for values, rate, *_ in given]
    if len({str(place.start) for place in places}) > 1:
        raise InputError("the channels start at different times; put them on one index")
    named = [
        (place.of(as_samples(values)), place.fs, own, unit)
        for place, (values, _, own, unit) in zip(places, given, strict=True)
    ]
    channels = [
        Channel(_slicer(array), rate, own, unit, site=site) for array, rate, own, unit in named
    ]
    epochs = epoch_grid(chosen).count(max(len(array) / rate for array, rate, *_ in named))
    if motion is not None:
        axes = motion_axes(motion, len(as_samples(given[0][0])), named[0][2], chosen)
        channels += [
            Channel(_slicer(places[0].of(axis)), channels[0].fs, ACCELERATION) for axis in axes.T
        ]
    beats, time_counts = run_epochs(channels, chosen, range(epochs), epochs)
    about = (
        {"channels": list(samples)}
        if isinstance(samples, Mapping)
        else {
            "fs": fs if fs == places[0].fs else places[0].fs,
            "signal": signal_name(kind, site),
            "units": check_units(units),
        }
    )
    attributes = provenance(chosen) | about | _shares(time_counts)
    return places[0].with_clock(as_dataset(shown_beats(beats, keep_doubtful), attributes))


def as_samples(samples: Any) -> NDArray[Any]:
    """One dimension of real numbers. They are not copied, so a memory map stays on disk."""
    array = np.asanyarray(samples)
    if array.dtype.kind == "O" or np.ma.isMaskedArray(array):
        try:
            array = np.ma.filled(array.astype(np.float64), np.nan)
        except (TypeError, ValueError):
            raise InputError("samples must be numbers, with NaN where they are missing") from None
    if array.dtype.kind not in "iufb":
        raise InputError(f"samples must be real numbers, not {array.dtype}")
    if array.ndim == 0 or sum(size > 1 for size in array.shape) > 1:
        raise InputError(
            f"samples must have one dimension, not the shape {array.shape}; for many signals, "
            "use DataArray.bsdtw.detect()"
        )
    return array.reshape(-1)


def on_even_grid(samples: Any, fs: Any) -> tuple[NDArray[Any], float]:
    """The samples as `detect` takes them, with the gaps of any index, and their rate."""
    place = time_grid(index_of(samples), fs)
    return place.of(as_samples(samples)), place.fs


def motion_axes(motion: ArrayLike, count: int, signal: str, settings: Settings) -> NDArray[Any]:
    """An accelerometer as columns; none if it is turned off."""
    axes = np.asarray(motion)
    axes = axes.reshape((1, -1) if count == 1 else (-1, 1)) if axes.ndim < 2 else axes
    if (
        axes.dtype.kind not in "iuf"
        or axes.ndim != 2
        or len(axes) != count
        or not 0 < axes.shape[1] <= 6
    ):
        raise InputError(
            f"motion must be numbers with a row for each of the {count} samples and a column for "
            f"each of up to 6 axes, not the shape {axes.shape}"
        )
    if signal != "ppg" or settings.method != "boosted":
        raise InputError('motion serves a PPG and the method "boosted"; leave it out')
    return axes if settings.accelerometer else axes[:, :0]


def _slicer(array: NDArray[Any]) -> Any:
    return lambda first, stop: array[first:stop]


def provenance(settings: Settings) -> dict[str, Any]:
    """Attributes that say how beats were found. They are text, so that NetCDF can hold them."""
    return {"version": __version__, "settings": json.dumps(settings.stated())}


def _shares(time_counts: TimeCounts) -> dict[str, float]:
    time = time_counts.milliseconds
    total = max(sum(time[state] for state in STATES), 1)
    shares = {state: time[state] / total for state in STATES}
    return shares | {"inverted": int(2 * time["inverted"] > time["usable"])}


def as_dataset(beats: Beats, attributes: dict[str, Any]) -> xr.Dataset:
    """Beats with their units and meanings."""
    variables = {name: SHOWN_BEAT[name].shown(column) for name, column in beats.items()}
    return xr.Dataset(variables, attrs=attributes)

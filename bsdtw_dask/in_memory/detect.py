"""Beats from the samples of a whole signal."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bsdtw_dask.cohort.intake.objects import InMemory
from bsdtw_dask.dataflow.series import selection_for
from bsdtw_dask.errors import InputError
from bsdtw_dask.in_memory.dataset import Labels, as_results, provenance
from bsdtw_dask.in_memory.held import Held
from bsdtw_dask.in_memory.time_index import index_of, time_grid
from bsdtw_dask.methods.engine.counts import TimeCounts
from bsdtw_dask.methods.engine.epochs import Channel, epoch_grid, run_epochs
from bsdtw_dask.methods.settings import (
    Settings,
    check_signal,
    check_units,
    parse_settings,
)
from bsdtw_dask.names import (
    ACCELERATION,
    CHANNEL_JOINER,
    ECG,
    MULTI_CHANNEL_METHODS,
    PULSE_SIGNALS,
    SIGNALS,
    STATES,
    UNNAMED,
    WEIGHTS,
    signal_name,
)
from bsdtw_dask.readers.channels import ChannelInfo, kind_of, site_of, units_of
from bsdtw_dask.readers.recording import Recording, Waveform, blocks_of
from bsdtw_dask.readers.tables.names import RATE_NAME


def detect(
    samples: ArrayLike | Mapping[str, ArrayLike],
    fs: float | Mapping[str, float] | None = None,
    signal: str | None = None,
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
    signal : {"ppg", "abp", "pap", "cvp", "ipg", "ecg"}, optional
        The kind of signal. By default it is "ppg", unless its name or its units say otherwise.
        "pap" and "cvp" are pulmonary and venous pressures. For "ecg", the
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
        ``alpha``, ``beta``, ``gamma``
            For "paper-st" and "paper-dt": the shortest and the longest cycle, as shares of the
            usual one (0.7 and 1.3), and the weight of the DTW distance (2).
        ``live``
            If true, each beat is decided within seconds, from a shorter past.
        ``accelerometer``
            If false, an accelerometer is ignored.

    Returns
    -------
    xarray.Dataset
        The beats, as `open_results` gives them: ``time``, the landmarks (fiducial points) and
        ``ibi`` in seconds, ``quality`` from 0 to 1, ``artefact``, and for ABP the pressures. Dates
        in the index give their ``clock``. The attributes give the shares of time that are usable,
        missing, flat, clipped and noise, and whether the signal is ``inverted``. `windows`,
        `query`, `evaluate` and the others take this dataset, so it refers to the samples.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples = bsdtw_dask.simulate(seconds=60, fs=125, rate=60).samples
    >>> beats = bsdtw_dask.detect(samples, fs=125)
    >>> round(float(beats.ibi.mean()), 1)
    1.0
    """
    chosen = parse_settings(settings)
    if isinstance(samples, Mapping):
        if chosen.method not in MULTI_CHANNEL_METHODS or not 0 < len(samples) <= len(WEIGHTS):
            raise InputError(f'give one signal, or 1 to {len(WEIGHTS)} with method="wtw"')
        rates: Any = {name: fs.get(name) if isinstance(fs, Mapping) else fs for name in samples}
        given = [_Given(x, Waveform(n, rates[n], signal=kind_of(n))) for n, x in samples.items()]
    elif chosen.ecg:
        raise InputError('ecg serves recordings; for a lead by itself, pass signal="ecg"')
    else:
        given = [_one_signal(samples, fs, signal, units, site)]
        chosen = dataclasses.replace(chosen, ecg=given[0].waveform.signal == ECG)
    places = [time_grid(index_of(one.samples), one.waveform.fs) for one in given]
    if len({place.start for place in places}) > 1:
        raise InputError("the channels start at different times; put them on one index")
    signals = [
        _Given(place.of(as_samples(one.samples)), one.waveform._replace(fs=place.fs))
        for place, one in zip(places, given, strict=True)
    ]
    waveforms = [one.waveform for one in signals]
    epochs = epoch_grid(chosen).count(max(len(array) / one.fs for array, one in signals))
    if motion is not None:
        axes = motion_axes(motion, len(as_samples(given[0].samples)), waveforms[0].signal, chosen)
        signals += [
            _Given(places[0].of(axis), Waveform(f"ACC {k}", places[0].fs, signal=ACCELERATION))
            for k, axis in enumerate(axes.T, 1)
        ]
    beats, time_counts = run_epochs([one.channel for one in signals], chosen, range(epochs), epochs)

    first, names = waveforms[0], [one.name for one in waveforms]
    about = {"fs": first.fs, "signal": signal_name(first.signal, first.site), "units": first.units}
    about = {"channels": names} if isinstance(samples, Mapping) else about
    kind = "multi" if "landmark_index" in beats else signal_name(first.signal, first.site)
    labels = Labels(UNNAMED, UNNAMED, CHANNEL_JOINER.join(names), kind, places[0].start)
    attributes = provenance(chosen) | about | _shares(time_counts)
    selection = selection_for(chosen, names, None)
    inputs = [InMemory(UNNAMED, partial(_recordings, signals, places[0].start))]
    held = Held(inputs, chosen, selection, keep_doubtful)
    return held.attached_to(as_results([labels], [beats], keep_doubtful, attributes))


class _Given(NamedTuple):
    samples: Any
    waveform: Waveform

    @property
    def channel(self) -> Channel:
        samples, one = self
        units = units_of(one.name, one.units)
        return Channel(lambda a, b: samples[a:b], one.fs, one.signal, units, site=one.site)


def _one_signal(samples: Any, fs: Any, signal: str | None, units: Any, site: str | None) -> _Given:
    """A DataArray or a Series may say by its name and its attributes what the caller does not."""
    name, attributes = getattr(samples, "name", None), getattr(samples, "attrs", {})
    name = " ".join(name.split()) if isinstance(name, str) else ""
    units = check_units(attributes.get("units") if units is None else units)
    if fs is None:
        fs = next((rate for key, rate in attributes.items() if RATE_NAME.fullmatch(str(key))), None)
    known = kind_of(name, units)
    known = known if known in PULSE_SIGNALS else ChannelInfo(name, fs, known, units).assumed_kind
    signal = signal or (stated if (stated := attributes.get("signal")) in SIGNALS else known)
    kind, site = (ECG, "") if str(signal).lower() == ECG else check_signal(signal, site)
    called = name or signal_name(kind, site).upper()
    if kind == "abp":
        site = site or site_of(name)
    return _Given(samples, Waveform(called, fs, units, signal=kind, site=site))


def _recordings(signals: list[_Given], start: str) -> Iterator[Recording]:
    blocks = partial(blocks_of, [one.samples for one in signals])
    yield Recording([one.waveform for one in signals], blocks, start)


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


def _shares(time_counts: TimeCounts) -> dict[str, float]:
    time = time_counts.milliseconds
    total = max(sum(time[state] for state in STATES), 1)
    shares = {state: time[state] / total for state in STATES}
    return shares | {"inverted": int(2 * time["inverted"] > time["usable"])}

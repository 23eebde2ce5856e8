"""Features of the beats of one signal."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bsdtw_dask.errors import InputError
from bsdtw_dask.in_memory.detect import on_even_grid
from bsdtw_dask.methods.features.definitions import (
    NEEDED_COLUMNS,
    choose_families,
    features_in,
    measure_features,
)
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.storage.doubtful import of_usable_beats


def features(
    samples: ArrayLike,
    fs: float,
    beats: xr.Dataset,
    *,
    families: str | Iterable[str] | None = None,
    keep_doubtful: bool = False,
) -> xr.Dataset:
    """Measure the features of each beat of one signal in memory.

    Parameters
    ----------
    samples : array_like
        The waveform that was given to `detect`.
    fs : float
        Its sampling rate in Hz.
    beats : xarray.Dataset
        What `detect` returned, or some of those beats.
    families : str or iterable of str, optional
        Names of families, or "paper" for the 852 features of Pal et al. The default is all.
    keep_doubtful : bool, default False
        Also give the features of doubtful beats. Find the beats with this option too.

    Returns
    -------
    xarray.Dataset
        A variable for each feature on the dimension ``beat``, with its unit and formula as
        attributes. A value is NaN for a doubtful beat, and where a landmark that it needs is
        missing.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples = bsdtw_dask.simulate(seconds=60, fs=125).samples
    >>> beats = bsdtw_dask.detect(samples, fs=125)
    >>> durations = bsdtw_dask.features(samples, 125, beats, families="duration")
    >>> round(float(durations["D_SPO_wrtSPP"].median()), 1)  # onset to systolic peak, in s
    0.2
    """
    if absent := [name for name in NEEDED_COLUMNS if name not in beats]:
        raise InputError(f"beats has no {absent[0]}; pass what detect returned")
    (array, fs), chosen = on_even_grid(samples, fs), features_in(choose_families(families))
    columns = {name: np.asarray(beats[name], np.float64) for name in NEEDED_COLUMNS}
    if "inflection" in beats:  # it stands in for the diastolic peak, as it does in a store
        columns["diastolic_peak"] = np.fmin(columns["diastolic_peak"], beats["inflection"].values)
    about = beats.attrs.get("signal", ""), beats.attrs.get("units", "")
    values = measure_features(as_level(lambda a, b: array[a:b], fs, *about), fs, columns, chosen)
    if "quality" in beats and not keep_doubtful:
        values = of_usable_beats(values, beats["quality"].values)
    variables = {
        feature.name: ("beat", row, {"units": feature.unit, "long_name": feature.formula})
        for feature, row in zip(chosen, values, strict=True)
    }
    return xr.Dataset(variables, {"time": ("beat", columns["time"], {"units": "s"})})

"""Three patients, each known by their pulse rate, and ways to save them."""

import functools

import h5py
import numpy as np
import scipy.io
import xarray as xr
import zarr

import bsdtw_dask

FS = 50
RATES = {"p01": 60, "p02": 75, "p03": 90}
NAMES, AGES = list(RATES), [20, 50, 80]


@functools.cache
def pulse(name, seconds=20, signal="ppg", seed=0, fs=FS):
    return bsdtw_dask.simulate(seconds, fs, signal=signal, rate=RATES[name], seed=seed).samples


def rows(seconds=20, signal="ppg", seed=0):
    return np.stack([pulse(name, seconds, signal, seed) for name in NAMES])


def segments():
    """Two of each patient, in turn, and whose they are."""
    return np.concatenate([rows(), rows(seed=1)]), NAMES * 2


def cohort(seconds=20):
    coordinates = {"subject": NAMES, "age": ("subject", AGES), "arm": ("subject", [*"aba"])}
    return xr.Dataset({"ppg": (("subject", "time"), rows(seconds))}, coordinates, {"fs": FS})


def save(path, content):
    """An xarray object, or nested mappings, in the format that the path says."""
    if hasattr(content, "to_zarr"):
        if path.suffix == ".zarr":
            content.to_zarr(path, consolidated=False, mode="w")
        else:
            content.to_netcdf(path, engine="h5netcdf")
    elif path.suffix == ".mat":
        scipy.io.savemat(path, content)
    elif path.suffix == ".npz":
        np.savez(path, **content)
    elif path.suffix == ".zarr":
        _fill(zarr.open_group(path), content)
    else:
        with h5py.File(path, "w") as file:
            _fill(file, content)
    return path


def _fill(group, content):
    for name, value in content.items():
        if isinstance(value, dict):
            _fill(group.create_group(name), value)
        elif np.isscalar(value):
            group.attrs[name] = value
        elif isinstance(group, h5py.Group):
            group[name] = value
        else:
            value = np.asarray(value)
            is_text = value.dtype.kind == "U"
            group[name] = value.astype(np.dtypes.StringDType()) if is_text else value


def whose(results):
    """Each subject, with the patients whose pulse rates its series have."""
    table = bsdtw_dask.recordings(results).to_dataframe()
    assert set(table.status) == {"ok"}, table.reason.tolist()
    table["patient"] = [
        next((name for name, rate in RATES.items() if abs(found - rate) < 3), "nobody")
        for found in table.pulse_rate
    ]
    return {subject: sorted(own) for subject, own in table.groupby("subject").patient}

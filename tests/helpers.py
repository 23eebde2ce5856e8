import hashlib
import sys
import time

import numpy as np

import bsdtw_dask
from bsdtw_dask.analysis.scoring import pair

COMMAND = [sys.executable, "-m", "bsdtw_dask"]


def f1(found, truth, tolerance=0.05):
    found = np.sort(np.asarray(found)[~np.isnan(found)])
    return 2 * len(pair(found, np.asarray(truth), tolerance)[0]) / (len(found) + len(truth))


def assert_same_beats(left, right):
    """To the last bit."""
    assert left.sizes["beat"] == right.sizes["beat"]
    for name in left.data_vars:
        np.testing.assert_array_equal(left[name].values, right[name].values, err_msg=name)


def write_recordings(folder, count, seconds=60, fs=50, first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(first, first + count):
        samples = bsdtw_dask.simulate(seconds, fs, rate=60 + index % 40, seed=index).samples
        np.savez(folder / f"r{index:03}.npz", fs=fs, PLETH=samples)
    return folder


def results_of(folder, recordings, fs=125, metadata=None, **settings):
    """A results store for {recording: {channel: samples}}."""
    (folder / "files").mkdir(parents=True)
    for name, channels in recordings.items():
        np.savez(folder / "files" / f"{name}.npz", fs=fs, **channels)
    cohort = bsdtw_dask.ingest(folder / "files", folder / "cohort.zarr", metadata=metadata)
    bsdtw_dask.detect_cohort(cohort, folder / "results.zarr", **settings)
    return folder / "results.zarr"


def contents(store):
    """A digest of every file in a store."""
    files = (file for file in store.rglob("*") if file.is_file())
    return {str(f.relative_to(store)): hashlib.sha256(f.read_bytes()).hexdigest() for f in files}


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


def ecg(heartbeats, seconds, fs):
    """A narrow R wave and a broad T wave at each heartbeat."""
    times = np.arange(round(seconds * fs)) / fs
    after = np.clip(np.searchsorted(heartbeats, times), 1, len(heartbeats) - 1)
    return sum(
        np.exp(-0.5 * (lag / 0.011) ** 2) + 0.25 * np.exp(-0.5 * ((lag - 0.26) / 0.05) ** 2)
        for lag in (times - heartbeats[after - 1], times - heartbeats[after])
    )

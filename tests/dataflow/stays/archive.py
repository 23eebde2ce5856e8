"""Small hospital archives, and what a store holds of them."""

import collections
import datetime
import functools
import json

import numpy as np
import pandas as pd
import zarr

import bsdtw_dask

FS = 25
MORNING = datetime.datetime(2024, 3, 14, 8, tzinfo=datetime.UTC)


def clock(seconds):
    return (MORNING + datetime.timedelta(seconds=seconds)).isoformat()


@functools.cache
def pulse(seconds, seed=0, fs=FS):
    """Whole numbers. Each seed has its own thousands, so that a sample says whose it is."""
    samples = bsdtw_dask.simulate(seconds, fs, rate=60 + 4 * (seed % 9), seed=seed).samples
    return np.round(900 * (samples - samples.min()) / np.ptp(samples)) + 1000 * seed


def save(file, samples, start=0.0, fs=FS, **more):
    file.parent.mkdir(parents=True, exist_ok=True)
    dated = {} if start is None else {"start_time": MORNING.timestamp() + start}
    np.savez(file, fs=fs, PLETH=samples, **dated, **more)
    return file


def admissions(file, *rows):
    """From rows of bed, subject, and seconds."""
    lines = [f"{b},{s},{clock(a)},{'' if z is None else clock(z)}\n" for b, s, a, z in rows]
    file.write_text("bed,subject,start,stop\n" + "".join(lines))
    return file


def run(bsdtw, folder, *options, status=0):
    """The outcome of a run on `archive` into `r.zarr`, with paths below the archive."""
    command = "run", folder / "archive", "-o", folder / "r.zarr", "--json", *options
    return json.loads(bsdtw(*command, status=status).stdout.replace(f"{folder}/archive/", ""))


def rows(store, sql):
    return bsdtw_dask.query(store, sql).astype(object).values.tolist()


def assert_beats_of(store, recording, samples, fs=FS):
    """To the bit, those of one signal with these samples."""
    ours = bsdtw_dask.select_beats(store, recording=recording)
    for name, column in bsdtw_dask.detect(samples, fs).data_vars.items():
        np.testing.assert_array_equal(ours[name], column, err_msg=name)


def assert_same_tables(left, right, tables=("recordings", "beats")):
    for table in tables:
        pair = (bsdtw_dask.query(store, f"from {table}") for store in (left, right))
        pd.testing.assert_frame_equal(*pair, check_exact=True, check_categorical=False)


def seeds_in(store):
    """Whose samples lie in any array on the disk, whether or not the store lists it."""
    seeds = set()
    for file in store.glob("**/signals/*/zarr.json"):
        values = zarr.open_array(file.parent, mode="r")[:]
        seeds |= set((values[values >= 0] // 1000).tolist())
    return seeds


def stamped(file, samples, times, **columns):
    """A text file with these stamps, which may be texts."""
    file.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({**columns, "time": times, "PLETH": samples}).to_csv(file, index=False)
    return file


def stamps(start, seconds):
    return pd.date_range(start, periods=seconds * FS, freq=f"{1000 // FS}ms")


def owners(store, at=None):
    """For each subject, whose samples their recordings hold, and for how many seconds."""
    cohort, found = (
        bsdtw_dask.open_cohort(store, at=at),
        collections.defaultdict(collections.Counter),
    )
    for channel in cohort.channels():
        samples = cohort.signal(channel["recording"], channel["channel"]).values
        found[channel["subject"]].update((samples[~np.isnan(samples)] // 1000).astype(int).tolist())
    return {who: {seed: n / FS for seed, n in counts.items()} for who, counts in found.items()}


def exclude(store, recording, start, stop, **more):
    line = {"recording": recording, "action": "exclude", "start": start, "stop": stop}
    bsdtw_dask.edit(store, line | more)


def edits(store):
    return rows(store, "select recording, start, stop from edits order by all")

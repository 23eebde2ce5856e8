"""Simulated channels, and things that happen to them."""

import numpy as np

import bsdtw_dask
from tests.helpers import ecg

FS = 125


def channels(seconds=200, **options):
    """ABP, PLETH and II of one heart. The line's mean pressure is about 90."""
    line, pleth = (bsdtw_dask.simulate(seconds, FS, signal=s, **options) for s in ("abp", "ppg"))
    lead = ecg(line.landmarks["onset"] - 0.2, seconds, FS)
    return {"ABP": line.samples, "PLETH": pleth.samples, "II": lead + noise(len(lead), 0.01)}


def noise(count, size):
    return np.random.default_rng(count).normal(0, size, count)


def changed(samples, start, stop, function):
    """`function` gets the seconds since `start`, and the samples that it replaces."""
    samples, part = samples.copy(), slice(round(start * FS), round(stop * FS))
    samples[part] = function(np.arange(len(samples[part])) / FS, samples[part])
    return samples


def decaying(line, start, stop, static=20, tau=1.5):
    return changed(
        line,
        start,
        stop,
        lambda t, x: static + (x[0] - static) * np.exp(-t / tau) + noise(len(t), 0.3),
    )


def quiet(samples, start, stop):
    return changed(samples, start, stop, lambda t, x: np.median(x) + noise(len(t), 0.01))


def held(samples, start, stop, value):
    return changed(samples, start, stop, lambda t, x: value)


def lowered(line, start, stop, mean):
    return changed(line, start, stop, lambda t, x: x - x.mean() + mean)


def episodes(store, where="true", **options):
    sql = f"from episodes where {where} order by recording, start, channel"
    return bsdtw_dask.query(store, sql, **options)

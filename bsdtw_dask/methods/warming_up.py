"""Compiling the kernels of a default run in one process, so that the others only load them."""

import numpy as np

from bsdtw_dask.kernels.signal.series import block_summaries
from bsdtw_dask.methods.engine.epochs import Channel, run_epochs
from bsdtw_dask.methods.episodes import trends
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.methods.episodes.time_axis import TimeAxis
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.simulator import simulate
from bsdtw_dask.methods.windows.definitions import MEASURES
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
from bsdtw_dask.methods.windows.measuring import measure_windows

SECONDS, FS = 300.0, 50.0


def compile_kernels() -> None:
    """Call each kernel that the beats, windows and episodes of a PPG need."""
    samples = simulate(SECONDS, FS).samples
    channel = Channel(lambda first, stop: samples[first:stop], FS, "ppg")
    beats, _ = run_epochs([channel], Settings(), range(1), 1)
    measure_windows(BeatBatch([beats]), Grid.of([[0]], SECONDS), MEASURES, ["ppg"])
    trend = trends.Trend(TimeAxis([(0, SECONDS)], 0), SECONDS, False, Thresholds.pause_seconds)
    trend.add({name: beats.get(name, np.nan * beats["time"]) for name in trends.NEEDED_COLUMNS})
    trend.rates(1)
    block_summaries(samples, 1.0)

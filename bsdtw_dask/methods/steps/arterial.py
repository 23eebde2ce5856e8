"""What an arterial line shows that is not the patient's pressure. All limits are in mmHg."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.methods.contract import Beats, Trace
from bsdtw_dask.methods.waveform.spans import runs_of, touches

FLUSHED, FLUSH_SECONDS = 185.0, 1.0
"""No diastole stays this high; the flush bag, at about 300, does."""
ZEROED, ZERO_SECONDS = 8.0, 0.5
SETTLING_SECONDS = 2.0
"""Either side of a flush or a zeroing, the tap is turning or the line rings."""
LOWEST_DIASTOLE, LOWEST_MEAN, HIGHEST_SYSTOLE = 10.0, 20.0, 300.0
"""A lower mean is a vein's, a pulmonary artery's or the air's. A dying heart's stays above it."""
JUMP = 40.0
"""One heartbeat cannot move the mean this far from that of its neighbours."""
DAMPED_SHARE, ROUNDED_SHARE, ROUNDED_RISE = 0.11, 0.2, 0.2
"""Pulse pressure over the mean that is damped; or if the rise takes this many seconds."""
SHOCK = 55.0
"""At a lower mean even the narrowest pulse may be real, unless it is rounded too."""
NEIGHBOURS = 4


def faults_of_line(beats: Beats, trace: Trace, scale: float) -> dict[str, Flags]:
    """Which beats each artefact spoils. `scale` turns the trace's samples into mmHg."""
    if not len(beats["time"]):
        return {}
    sbp, dbp = np.nan_to_num(beats["sbp"], nan=100), np.nan_to_num(beats["dbp"], nan=60)
    mean = np.where(np.isnan(beats["map"]), (sbp + 2 * dbp) / 3, beats["map"])
    usual = running_median(mean, NEIGHBOURS)
    shares = running_median((sbp - dbp) / np.maximum(mean, 1), NEIGHBOURS)
    rises = running_median(np.nan_to_num(beats["systolic_peak"] - beats["onset"]), NEIGHBOURS)
    rounded = (shares < ROUNDED_SHARE) & (rises > ROUNDED_RISE * (1 + (usual < SHOCK) / 2))
    absurd = (dbp < LOWEST_DIASTOLE) | (usual < LOWEST_MEAN) | (sbp > HIGHEST_SYSTOLE)
    return {
        "flush": _near(trace.samples > FLUSHED / scale, FLUSH_SECONDS, trace.fs, beats["time"]),
        "implausible": absurd
        | (np.abs(mean - usual) > JUMP)
        | _near(trace.samples < ZEROED / scale, ZERO_SECONDS, trace.fs, beats["time"]),
        "damped": rounded | ((shares < DAMPED_SHARE) & (usual > SHOCK)),
    }


def _near(past: Flags, seconds: float, fs: float, times: Doubles) -> Flags:
    """The beats around each stretch that stays past a limit for so long."""
    spans = runs_of(past) / fs
    lasting = spans[spans[:, 1] - spans[:, 0] >= seconds]
    return touches(lasting, times - SETTLING_SECONDS, times + SETTLING_SECONDS)

"""The default method: small networks and a best path, with Boosted-SpringDTW's templates."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into
from bsdtw_dask.kernels.jit import Floats, Indices, kernel
from bsdtw_dask.methods.interface import TIME, Beats, BeatTable, Detections, Trace
from bsdtw_dask.methods.motion.beats import beats_in_motion
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.landmarks import place_landmarks
from bsdtw_dask.methods.steps.preprocessing import PulseSignal, preprocess
from bsdtw_dask.methods.steps.quality import predict_quality
from bsdtw_dask.methods.steps.second_pass import ScoredCandidates, choose_beats, score_candidates
from bsdtw_dask.methods.steps.table import build_table
from bsdtw_dask.methods.steps.timing import corrected_times, first_times, timing_filter
from bsdtw_dask.methods.waveform.networks import shipped_networks


def find_beats(traces: Sequence[Trace], settings: Settings) -> Detections:
    """Find the beats of the first trace. Any others are its accelerometer and further PPGs."""
    pulse = preprocess(traces[0], settings)
    scored = score_candidates(pulse, settings)
    beats = _beats(pulse, scored) if scored else {}
    if traces[1:]:
        beats = beats_in_motion(pulse, beats, traces[1:])
    template = scored.templates.slopes[-1] if scored else None
    return Detections(beats, pulse.screened, pulse.inverted, template)


def _beats(pulse: PulseSignal, scored: ScoredCandidates) -> Beats:
    rate = pulse.slope.rate
    path, points = choose_and_place(scored, pulse.smooth_slope, rate, timing_filter(rate))
    if not len(path):
        return {}
    networks, is_pressure = shipped_networks(), pulse.trace.signal == "abp"
    points[TIME] = corrected_times(
        pulse.smooth_slope, rate, points, is_pressure, networks["timing"]
    )
    quality = predict_quality(scored, path, rate, networks["quality"])
    return build_table(pulse, points, quality)


@kernel
def choose_and_place(
    scored: ScoredCandidates, slope: Floats, rate: float, timing: Floats
) -> tuple[Indices, BeatTable]:
    """The indices of the candidates that are beats, and their landmarks."""
    path = choose_beats(scored.times, scored.log_odds, scored.cycles, rate)
    if not len(path):
        return path, np.empty((0, 0))
    upstrokes, cycles, batches = scored.times[path], scored.cycles[path], scored.batches[path]
    points = place_landmarks(slope, rate, upstrokes, cycles, scored.templates, batches)
    copy_into(points[TIME], first_times(slope, rate, upstrokes, timing))
    return path, points

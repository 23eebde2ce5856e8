"""The smoothed waveform of many beats and its derivatives, and the points that features use."""

from functools import cached_property

import numpy as np
from scipy.signal import oaconvolve

from bsdtw_dask.kernels.jit import Doubles, Indices
from bsdtw_dask.kernels.signal.series import cubic_at
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.waveform.conditioning import butterworth

LEVEL_HZ, CURVATURE_HZ = 16.0, 10.0
"""Low-passes for the waveform and its slope, and for the second derivative."""
MARGIN_SECONDS = 0.5
"""Signal that the filters need beyond a beat."""
SEGMENT_POINTS, CYCLE_POINTS = 48, 128
COLUMNS = {
    "SPO": "onset",
    "MS": "max_slope",
    "SPP": "systolic_peak",
    "DN": "dicrotic_notch",
    "DPP": "diastolic_peak",
    "DPE": "end",
}
"""The landmarks, as Pal et al. abbreviate them."""


def smoothed(samples: Doubles, fs: float, cutoff: float) -> Doubles:
    """A zero-phase low-pass. Missing samples are bridged: no beat's landmarks lie in a gap."""
    known = np.isfinite(samples)
    if not known.any():
        return np.full(max(len(samples), 2), np.nan)
    if not known.all():
        samples = np.interp(np.arange(len(samples)), np.flatnonzero(known), samples[known])
    taps = butterworth(fs, cutoff, 4).astype(np.float64)
    return oaconvolve(np.pad(samples, len(taps) // 2, "edge"), taps / taps.sum(), "valid")


class Contours:
    """Measurements, one for each beat, made when first asked for. Times are in seconds."""

    def __init__(self, samples: Doubles, fs: float, beats: Beats, offset: float) -> None:
        self._samples, self._fs = samples, fs
        self._landmarks = {short: beats[name] - offset for short, name in COLUMNS.items()}
        self._memo: dict[tuple[object, ...], Doubles] = {}

    @cached_property
    def _waveform(self) -> Doubles:
        return smoothed(self._samples, self._fs, LEVEL_HZ)

    @cached_property
    def _slope(self) -> Doubles:
        return self._derivative(self._waveform)

    @cached_property
    def _curvature(self) -> Doubles:
        return self._derivative(self._derivative(smoothed(self._samples, self._fs, CURVATURE_HZ)))

    def _derivative(self, values: Doubles) -> Doubles:
        v = np.pad(values, 2, "edge")
        return (8 * (v[3:-1] - v[1:-3]) - (v[4:] - v[:-4])) * (self._fs / 12)

    @cached_property
    def _signs(self) -> Doubles:
        """-1 for a pulse that was recorded upside down. It is measured the right way up."""
        rise = self._landmarks["SPP"], np.fmin(self._landmarks["SPO"], self._landmarks["MS"])
        top, foot = (cubic_at(self._waveform, times * self._fs) for times in rise)
        return np.where(top < foot, -1.0, 1.0)

    def _read(self, times: Doubles, order: int) -> Doubles:
        curve = getattr(self, ("_waveform", "_slope", "_curvature")[order])
        values = cubic_at(curve, times.ravel() * self._fs).reshape(times.shape)
        return values * (self._signs[:, None] if times.ndim > 1 else self._signs)

    def time(self, point: str) -> Doubles:
        """When a landmark, or one of the points u, v, w, a to f, p1 and p2, falls."""
        return self._landmarks[point] if point in COLUMNS else self._derivative_points[point]

    def duration(self, first: str, last: str) -> Doubles:
        """From one point to another."""
        return self.time(last) - self.time(first)

    def value(self, point: str, order: int = 0) -> Doubles:
        """The waveform, or its derivative of some order, at a point."""
        if (point, order) not in self._memo:
            self._memo[point, order] = self._read(self.time(point), order)
        return self._memo[point, order]

    def segment(
        self, first: str, last: str, order: int = 0, points: int = SEGMENT_POINTS
    ) -> Doubles:
        """A row for each beat: the middles of equal steps from one point to another."""
        key = first, last, order, points
        if key not in self._memo:
            steps = (np.arange(points) + 0.5) / points
            times = self.time(first)[:, None] + self.duration(first, last)[:, None] * steps
            self._memo[key] = self._read(times, order)
        return self._memo[key]

    def statistic(self, name: str, first: str, last: str, order: int = 0) -> Doubles:
        """The "mean", "var" or "median" of a segment."""
        key = name, first, last, order
        if key not in self._memo:
            rows = self.segment(first, last, order)
            if name == "median":  # sorting is quicker than np.median, and NaN rows stay NaN
                rows = np.sort(rows, axis=1)[:, SEGMENT_POINTS // 2 - 1 : SEGMENT_POINTS // 2 + 1]
            self._memo[key] = rows.var(axis=1) if name == "var" else rows.mean(axis=1)
        return self._memo[key]

    @cached_property
    def standardised(self) -> Doubles:
        """Each whole cycle, with zero mean and unit variance."""
        cycle = self.segment("SPO", "DPE", 0, CYCLE_POINTS)
        return (cycle - cycle.mean(axis=1, keepdims=True)) / cycle.std(axis=1, keepdims=True)

    def baseline(self, point: str) -> Doubles:
        """The straight line from onset to end, at a point."""
        share = self.duration("SPO", point) / self.duration("SPO", "DPE")
        return self.value("SPO") + share * (self.value("DPE") - self.value("SPO"))

    @cached_property
    def harmonics(self) -> "np.typing.NDArray[np.complex128]":
        """Harmonics 1 to 10 of each cycle above its baseline: amplitude, and phase at the onset."""
        steps = (np.arange(CYCLE_POINTS) + 0.5) / CYCLE_POINTS
        drift = (self.value("DPE") - self.value("SPO"))[:, None] * steps
        spectrum = np.fft.rfft(self.segment("SPO", "DPE", 0, CYCLE_POINTS) - drift)[:, 1:11]
        return spectrum * 2 / CYCLE_POINTS * np.exp(-1j * np.pi * np.arange(1, 11) / CYCLE_POINTS)

    def width(self, foot: str, share: float) -> Doubles:
        """From the systolic peak to the nearest crossing of a share of its height above `foot`."""
        if ("lowest", foot) not in self._memo:
            flank = self.segment("SPP", foot, 0, CYCLE_POINTS)
            flank = np.column_stack([self.value("SPP"), flank, self.value(foot)])
            heights = (flank - flank[:, -1:]) / (flank[:, :1] - flank[:, -1:])
            self._memo["lowest", foot] = np.minimum.accumulate(heights, axis=1)
        lowest = self._memo["lowest", foot]
        after = np.maximum((lowest < share).argmax(axis=1), 1)
        above, below = _pick(lowest, after - 1), _pick(lowest, after)
        steps = np.concatenate([[0], (np.arange(CYCLE_POINTS) + 0.5) / CYCLE_POINTS, [1]])
        progress = steps[after - 1] + (above - share) / (above - below) * np.diff(steps)[after - 1]
        return progress * np.abs(self.duration("SPP", foot))

    @cached_property
    def _derivative_points(self) -> dict[str, Doubles]:
        """Each is an extreme of a derivative between two points that are already known."""
        t = dict(self._landmarks)
        t["u"] = t["MS"]
        t["v"] = self._extreme(t["SPP"], t["DN"], 1, -1)
        t["w"] = self._extreme(t["v"], t["DPP"] + (t["DPP"] - t["DN"]) / 4, 1, 1)
        t["a"] = self._extreme(t["SPO"], t["MS"], 2, 1)
        t["b"] = self._extreme(t["MS"], t["SPP"], 2, -1)
        t["e"] = self._extreme(t["v"], t["w"], 2, 1)
        t["f"] = self._extreme(t["e"], t["DPP"] + (t["DPP"] - t["e"]), 2, -1)
        # In stiff arteries c and d are only a shoulder, so they are taken against the line b to e.
        t["c"] = self._extreme(t["b"], t["e"], 2, 1, against_chord=True, part=0.7)
        t["d"] = self._extreme(t["c"], t["e"], 2, -1, against_chord=True)
        t["p1"], t["p2"] = (t["b"] + t["c"]) / 2, (t["c"] + t["d"]) / 2
        return t

    def _extreme(
        self,
        first: Doubles,
        last: Doubles,
        order: int,
        sign: int,
        against_chord: bool = False,
        part: float = 1.0,
    ) -> Doubles:
        steps = np.linspace(0, 1, 25)
        rows = sign * self._read(first[:, None] + (last - first)[:, None] * steps, order)
        if against_chord:
            turns = (rows[:, 1:-1] > rows[:, :-2]) & (rows[:, 1:-1] > rows[:, 2:])
            chords = rows[:, :1] + (rows[:, -1:] - rows[:, :1]) * steps
            rows = np.where(turns.any(axis=1, keepdims=True), rows, rows - chords)
        inner = rows[:, 1 : round(part * 24)]
        turning = (inner >= rows[:, : inner.shape[1]]) & (inner >= rows[:, 2 : inner.shape[1] + 2])
        eligible = turning | ~turning.any(axis=1, keepdims=True)
        top = np.where(eligible, inner, -np.inf).argmax(axis=1) + 1
        before, here, after = (_pick(rows, top + k) for k in (-1, 0, 1))
        vertex = (after - before) / (4 * here - 2 * (before + after))
        shift = np.nan_to_num(np.clip(vertex, -0.5, 0.5))
        return first + (last - first) * (top + shift) / 24


def _pick(rows: Doubles, columns: Indices) -> Doubles:
    return rows[np.arange(len(rows)), columns]

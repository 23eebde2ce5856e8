"""A stretch of signal with its beats, ready to be drawn."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.selection import beats_between
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import LONGEST_INTERVAL, USABLE_QUALITY
from bsdtw_dask.storage.doubtful import shown_beats
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.signals.coding import extremes
from bsdtw_dask.storage.signals.pieces import SignalReader

COLOURS = {
    "onset": "#0072b2",
    "max_slope": "#e69f00",
    "systolic_peak": "#d55e00",
    "dicrotic_notch": "#009e73",
    "diastolic_peak": "#cc79a7",
}
"""From Okabe and Ito's palette, which the colour-blind can tell apart."""
MAX_POINTS = 4000


class Excerpt(NamedTuple):
    """A stretch to draw. `samples` begin at `start`, and `beats` go a little beyond both ends."""

    samples: Doubles
    fs: float
    start: float
    stop: float
    beats: Columns
    fused: bool = False
    """The beats belong to several channels, so only their `time` is marked on this one."""

    def curve(self) -> tuple[Doubles, Doubles]:
        """Times and values; of a long stretch, the extremes of each small part."""
        times = self.start + np.arange(len(self.samples)) / self.fs
        if (size := 2 * len(times) // MAX_POINTS) < 3:
            return times, self.samples
        return times[::size].repeat(2), extremes(self.samples, size).ravel()

    def marks(self) -> dict[str, tuple[Doubles, Doubles]]:
        """The times and values of each kind of landmark that is in view."""
        marks = {}
        for name, times in shown_beats(
            self.beats, False, ["time"] if self.fused else COLOURS
        ).items():
            places = (times - self.start) * self.fs
            places = places[(places >= 0) & (places < len(self.samples) - 1)]
            left = places.astype(np.int64)
            values = self.samples[left] + (places - left) * np.diff(self.samples)[left]
            marks[name] = self.start + places / self.fs, values
        return marks

    def unusable_spans(self) -> Doubles:
        """The stretches that belong to no usable beat."""
        return unusable_spans(self.beats, self.start, self.stop)


def unusable_spans(beats: Columns, start: float, stop: float) -> Doubles:
    """Rows of (start, stop). A usable beat reaches to the next onset, or to a gap."""
    usable, times = beats["quality"] >= USABLE_QUALITY, beats["time"]
    firsts = np.fmin(beats["onset"], times)
    following = np.append(np.where(np.isnan(beats["ibi"]), np.nan, firsts), np.nan)[1:]
    following = np.where(np.isnan(following), beats.get("end", np.nan), following)
    lasts = np.fmax(following, np.fmax(times, beats["systolic_peak"]))
    starts = np.append(start, np.maximum.accumulate(lasts[usable]))
    spans = np.column_stack([starts, np.append(firsts[usable], stop)]).clip(start, stop)
    return spans[spans[:, 1] > spans[:, 0]]


def read_excerpt(results: Results, series: int, start: float, stop: float) -> Excerpt:
    """A stretch of a series, on its first channel."""
    channel = results.channels(series)[0]
    first = round(start * channel.fs)
    samples = SignalReader(results.signals.location, channel)(first, round(stop * channel.fs))
    beats = beats_between(results, series, start - LONGEST_INTERVAL, stop + LONGEST_INTERVAL)
    return Excerpt(
        samples,
        channel.fs,
        first / channel.fs,
        stop,
        beats,
        results["signal"][series] in ("multi", "ecg"),
    )

"""One pulse channel as rows for a pressure model: the shape and pressures of ten beats."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bsdtw_dask.analysis import scoring
from bsdtw_dask.analysis.pressure import progressive_dtw
from bsdtw_dask.analysis.series_ranges import SeriesRange
from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles, Indices
from bsdtw_dask.methods.features import definitions
from bsdtw_dask.methods.waveform.times import split_by_time
from bsdtw_dask.methods.waveform.units import Reader, as_level
from bsdtw_dask.names import USABLE_QUALITY
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.signals.pieces import SignalReader

TARGETS = ("sbp", "map", "dbp")
AVERAGED, HOP = 10, 2
"""Beats in a row of the model, and between rows: an overlap of 80%."""
LONGEST_ROW = 25.0
"""Seconds. Ten usable beats that span more are not one state of the circulation."""
MIN_PAIRED = 7
CUFF_SECONDS = 30.0
"""Seconds within which a cuff reading describes a row."""
PLAUSIBLE = {"sbp": (40.0, 280.0), "dbp": (15.0, 180.0)}
MIN_PULSE_PRESSURE = 20.0
"""Below this an arterial line is damped, or open to air."""
BLOCK_SECONDS = 1800.0
BEAT_FEATURES = (
    "AM_SPP_wrtSPO",
    "D_SPO_wrtDPE",
    "D_SPO_wrtSPP",
    "W_rise_50",
    "W_decay_25",
    "W_decay_50",
    "W_decay_75",
    "F_centroid",
    "kurtosis",
)
"""These features are all positive, so each enters as the log of its ratio to the calibration's."""


@dataclass(frozen=True)
class PressureChannel:
    """A pulse channel, and where its reference pressures are."""

    span: SeriesRange
    channel: ChannelEntry
    arterial: SeriesRange | None
    cuff: Doubles | None
    """Rows of time and `TARGETS`."""


class ModelRows(NamedTuple):
    """The rows from a case's calibration on. The first is the calibration."""

    times: Doubles
    terms: dict[str, Doubles]
    """For each kind of warp, as changes since the calibration."""
    pressures: Doubles
    """NaN where there is no reference."""

    def scored(self) -> Indices:
        """The rows that have a reference and share no beat with the calibration."""
        return np.flatnonzero(
            ~np.isnan(self.pressures[:, 0]) & (np.arange(len(self.times)) >= AVERAGED // HOP)
        )


def term_count(beat_features: bool, arrival_time: bool) -> int:
    """How many terms a row has."""
    extra = (len(BEAT_FEATURES) if beat_features else 0) + (2 if arrival_time else 0)
    return 3 * progressive_dtw.SAMPLED_POINTS + extra


def model_rows(
    cohort: Location,
    case: PressureChannel,
    warps: tuple[str, ...],
    beat_features: bool,
    arrival_time: bool,
) -> ModelRows | None:
    """The model's rows for one channel, or None if no ten usable beats have a reference."""
    names = [*definitions.NEEDED_COLUMNS, "quality", *(["arrival_time"] if arrival_time else [])]
    beats = case.span.read(names)
    usable = (beats["quality"] >= USABLE_QUALITY) & (beats["end"] > beats["onset"])
    if arrival_time:
        usable &= ~np.isnan(beats["arrival_time"])
    beats = {name: column[usable] for name, column in beats.items()}
    if usable.sum() < AVERAGED:
        return None
    groups = sliding_window_view(np.arange(usable.sum()), AVERAGED)[::HOP]
    groups = groups[np.ptp(beats["time"][groups], axis=1) <= LONGEST_ROW]
    times = beats["time"][groups].mean(axis=1)
    pressures = (
        _from_cuff(case.cuff, times) if case.cuff is not None else _from_line(case, beats, groups)
    )
    if not (known := ~np.isnan(pressures[:, 0])).any():
        return None
    start = known.argmax()

    channel, fs = case.channel, case.channel.fs
    units = units_of(channel.name, channel.units)
    read = as_level(SignalReader(cohort, channel), fs, channel.signal, units)
    onsets, ends = beats["onset"], beats["end"]
    first = groups[start]
    reference = progressive_dtw.cut_pulses(read, fs, onsets[first], ends[first]).mean(axis=0)
    cycle = float((ends - onsets)[groups[start]].mean())
    deviations = {warp: np.empty((len(onsets), progressive_dtw.SAMPLED_POINTS)) for warp in warps}
    for block in split_by_time(onsets, BLOCK_SECONDS):
        pulses = progressive_dtw.cut_pulses(read, fs, onsets[block], ends[block])
        for warp, values in deviations.items():
            paths = progressive_dtw.warp_paths(pulses, reference, cycle, fs, warp)
            values[block] = progressive_dtw.deviations(paths)
    extra = _beat_terms(read, fs, beats) if beat_features else np.empty((len(onsets), 0))
    if arrival_time:  # it shortens with the cycle too, whatever the pressure
        extra = np.column_stack([extra, beats["arrival_time"], ends - onsets])
    terms = {}
    for warp, values in deviations.items():
        shape = progressive_dtw.terms(_averaged(values, groups[start:]))
        rows = np.hstack([shape, _averaged(extra, groups[start:])])
        terms[warp] = np.nan_to_num(rows - rows[0])
    return ModelRows(times[start:], terms, pressures[start:])


def _averaged(values: Doubles, groups: Indices) -> Doubles:
    return np.asarray(sum(values[members] for members in groups.T) / AVERAGED)


def _beat_terms(read: Reader, fs: float, beats: Columns) -> Doubles:
    declared = {feature.name: feature for feature in definitions.features_in(definitions.FAMILIES)}
    chosen = [declared[name] for name in BEAT_FEATURES]
    values = definitions.measure_features(read, fs, beats, chosen)
    return np.log(np.where(np.abs(values) > 0, np.abs(values), np.nan).T.astype(np.float64))


def _from_cuff(cuff: Doubles, times: Doubles) -> Doubles:
    pressures = np.full((len(times), len(TARGETS)), np.nan)
    rows, readings = scoring.pair(times, cuff[:, 0], CUFF_SECONDS)
    pressures[rows] = cuff[readings, 1:]
    return pressures


def _from_line(case: PressureChannel, beats: Columns, groups: Indices) -> Doubles:
    """Each pulse takes the pressures of the arterial beat that the same heartbeat raised."""
    assert case.arterial
    line = case.arterial.read(["time", "quality", *TARGETS])
    valid = (line["quality"] >= USABLE_QUALITY) & ~np.isnan(line["map"])
    valid &= line["sbp"] - line["dbp"] >= MIN_PULSE_PRESSURE
    for name, (lowest, highest) in PLAUSIBLE.items():
        valid &= (line[name] >= lowest) & (line[name] <= highest)
    arrivals = line["time"][valid]
    arrivals = arrivals + scoring.delay(beats["time"], arrivals, earliest=-0.3)
    pulses, partners = scoring.pair(beats["time"], arrivals, scoring.HEARTBEAT_TOLERANCE)
    values = np.zeros((len(beats["time"]), 1 + len(TARGETS)))
    arterial = np.column_stack([np.ones(valid.sum()), *(line[n][valid] for n in TARGETS)])
    values[pulses] = arterial[partners]
    means = _averaged(values, groups)
    paired = np.where(means[:, :1] * AVERAGED > MIN_PAIRED - 0.5, means[:, :1], np.nan)
    return means[:, 1:] / paired

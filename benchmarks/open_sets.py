"""The open data sets, their references, and the rules by which they are scored.

docs/development.md gives the layout of the data folder.
"""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import bsdtw_dask
from bsdtw_dask.analysis import scoring
from bsdtw_dask.analysis.evaluation import EDGE_SECONDS, PULSE_EDGE_SECONDS, TIMED, score_series
from bsdtw_dask.readers.study.annotations import Annotations

SETS = {
    "capnobase": ("capnobase", "ppg"),
    "csl": ("csl", "ppg"),
    "bidmc PPG": ("bidmc", "ppg"),
    "icu_alarms PPG": ("icu_alarms", "ppg"),
    "icu_alarms ABP": ("icu_alarms", "abp"),
    "mimic_abp": ("mimic_abp", "abp"),
}
CLIP_LANDMARKS = ("onset", "max_slope", "systolic_peak", "dicrotic_notch")
Beats = dict[str, np.ndarray]
Detector = Callable[[np.ndarray, float, str], Beats]


class Record(NamedTuple):
    """A signal and its reference."""

    name: str
    samples: np.ndarray
    fs: float
    signal: str
    reference: Any


def references(data: Path, folder: str) -> dict[str, Any]:
    """By recording."""
    return json.loads((data / "reference" / f"{folder}.json").read_text())


def recording(data: Path, folder: str, name: str) -> xr.Dataset:
    """All its channels."""
    file = data / folder / f"{name}.hea"
    return xr.open_dataset(file if file.exists() else file.with_suffix(".mat"), engine="bsdtw")


@cache
def records(data: Path, folder: str, signal: str) -> list[Record]:
    """One channel of a kind from each recording of a folder."""
    found = []
    for name, reference in references(data, folder).items():
        channel = next(v for v in recording(data, folder, name).values() if v.signal == signal)
        found.append(Record(name, channel.values, channel.fs, signal, reference))
    return found


def long_signal(data: Path, folder: str) -> tuple[np.ndarray, float]:
    """A set's PPG, end to end."""
    parts = records(data, folder, "ppg")
    return np.concatenate([part.samples for part in parts]), parts[0].fs


def ours(**settings: Any) -> Detector:
    """`detect`, with some settings."""

    def detector(samples: np.ndarray, fs: float, signal: str) -> Beats:
        return {
            str(n): v.values for n, v in bsdtw_dask.detect(samples, fs, signal, **settings).items()
        }

    return detector


def annotations(reference: dict[str, Any]) -> Annotations:
    """A recording's reference, as `evaluate` takes it."""
    names = {"peaks": "systolic_peak", "r_peaks": "r_peak", "beats": "time"}
    marks = {mark: np.array(reference[key]) for key, mark in names.items() if key in reference}
    spans = [np.reshape(reference.get(key, []), (-1, 2)) for key in ("exclude", "exclude_ecg")]
    return Annotations(marks, *spans)


def unscored(record: Record) -> np.ndarray:
    """The spans in which pulses are not matched to R peaks: artifacts, and both ends."""
    ends = [[-np.inf, EDGE_SECONDS], [record.reference["seconds"] - PULSE_EDGE_SECONDS, np.inf]]
    return np.vstack([annotations(record.reference).excluded, ends])


def score(chosen: list[Record], detector: Detector) -> dict[str, float]:
    """Pooled F1, by labelled peaks or else by R peaks, and the IBI error by each landmark."""
    sums: dict[str, scoring.Sums] = {name: {} for name in TIMED}
    for record in chosen:
        beats, truth = (
            detector(record.samples, record.fs, record.signal),
            annotations(record.reference),
        )
        for name, more in score_series(
            beats, truth, record.reference["seconds"], 0.05
        ).sums.items():
            scoring.add(sums[name], more)
    measures = {name: scoring.figures(total) for name, total in sums.items()}
    counted = "systolic_peak" if "peaks" in chosen[0].reference else "time"
    return {"f1": measures[counted]["f1"]} | {name: measures[name]["ibi_mae_ms"] for name in TIMED}


def score_clips(data: Path, detector: Detector) -> dict[str, tuple[float, float]]:
    """On ppgbp: the share found, and the mean error in ms against both labellers."""
    errors: dict[str, list[float]] = {name: [] for name in CLIP_LANDMARKS}
    for record in records(data, "ppgbp", "ppg"):
        beats = detector(record.samples, record.fs, "ppg")
        for labels in record.reference:
            same = np.flatnonzero(np.abs(beats["systolic_peak"] - labels["systolic_peak"]) <= 0.15)
            for name in errors.keys() & labels.keys():
                errors[name].append(
                    abs(beats[name][same[0]] - labels[name]) if len(same) else np.nan
                )
    return {name: (np.isfinite(e).mean(), 1000 * np.nanmean(e)) for name, e in errors.items()}


def score_quality(chosen: list[Record]) -> tuple[float, float]:
    """The share of usable beats that follow an R peak, and of such beats that are usable."""
    quality, true = [], []
    for record in chosen:
        beats, truth = (
            ours()(record.samples, record.fs, record.signal),
            annotations(record.reference),
        )
        spans, r_peaks = unscored(record), truth.marks["r_peak"]
        times = beats["time"] - scoring.delay(
            beats["time"], r_peaks[scoring.outside(spans, r_peaks, r_peaks)]
        )
        hits = np.isin(
            np.arange(len(times)), scoring.pair(times, r_peaks, scoring.HEARTBEAT_TOLERANCE)[0]
        )
        scored = scoring.outside(spans, times, times)
        quality += beats["quality"][scored].tolist()
        true += hits[scored].tolist()
    usable, correct = np.array(quality) >= 0.5, np.array(true)
    return correct[usable].mean(), usable[correct].mean()


def challenge_score(data: Path) -> float:
    """`wtw` on multimodal: the mean of sensitivity and precision, pooled and by recording."""
    counts = []
    for name, reference in references(data, "multimodal").items():
        channels = recording(data, "multimodal", name)
        rates = {str(n): v.fs for n, v in channels.items()}
        beats = {
            "time": bsdtw_dask.detect(dict(channels.data_vars), rates, method="wtw").time.values
        }
        counts.append(
            score_series(beats, annotations(reference), reference["seconds"], 0.15).sums["time"]
        )
    true, false, missed = (
        np.array([c[key] for c in counts], float) for key in ("true", "false", "missed")
    )
    pooled = true.sum() / (true + missed).sum() + true.sum() / (true + false).sum()
    return 25 * (
        pooled + (true / (true + missed)).mean() + (true / np.maximum(true + false, 1)).mean()
    )


def score_live(chosen: list[Record]) -> tuple[float, float]:
    """The share of live beats out within 3 s of their end, and of beats that both modes find."""
    delays, agreed, total = [], 0, 0
    for record in chosen:
        stream, step, live = bsdtw_dask.Stream(record.fs, live=True), round(record.fs / 5), []
        for stop in range(step, len(record.samples) + step, step):
            if (beats := stream.push(record.samples[stop - step : stop])).sizes["beat"]:
                live += beats.time.values.tolist()
                delays += (stop / record.fs - np.fmax(beats.end.values, beats.time.values)).tolist()
        live += stream.flush().time.values.tolist()
        offline = ours()(record.samples, record.fs, "ppg")["time"]
        agreed += len(scoring.pair(np.array(live), offline, 0.02)[0])
        total += max(len(live), len(offline))
    return float(np.mean(np.array(delays) <= 3)), agreed / total

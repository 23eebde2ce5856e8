"""Every channel of the open sets whose name says what it is."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bsdtw_dask
from benchmarks import open_sets
from bsdtw_dask.names import USABLE_QUALITY
from bsdtw_dask.readers.recognition import EXCERPT_SECONDS, MAX_EXCERPTS

FITTED = ("bidmc", "icu_alarms", "icu_ppg", "icu_abp", "perform_af", "troika", "multimodal")
FITTED += ("paced", "sleep_abp", "liu_rhythm", "mimic_pap", "ppgbp")
ONLY_SCORED = ("capnobase", "csl", "mimic_abp", "uq", "brainz", "cves", "mimic4", "galaxy")
ONLY_SCORED += ("bami1", "bami2", "icg")
PULSES = {"ppg": "PPG", "abp": "Arterial pressure", "ipg": "Impedance"}
_BY_NAME = {
    "Pulmonary pressure": "PAP",
    "Venous pressure": "CVP",
    "Impedance's slope": "ICG",
    "Breathing": "(?i)resp|co2",
    "Accelerometer": "ACC",
    "EEG": "EEG",
}
ARE_PULSES = (*PULSES.values(), "Pulmonary pressure")
ARE_OTHERS = ("ECG", "Breathing", "Accelerometer", "EEG")
"""A venous pressure and an impedance's slope are neither."""


class RealChannel(NamedTuple):
    """As much of one as a run examines."""

    folder: str
    recording: str
    kind: str
    samples: np.ndarray
    fs: float
    beats: np.ndarray
    """The times of the usable beats that it has, if it is taken as a PPG."""

    @property
    def usable(self) -> float:
        """About the share of its time that those beats cover."""
        return covered(self.beats, len(self.samples) / self.fs)


def covered(beats: np.ndarray, seconds: float) -> float:
    """The share of some seconds that lies between beats which follow each other."""
    intervals = np.diff(beats)
    return float(intervals[intervals < 2].sum() / seconds)


def real_channels(data: Path, folders: tuple[str, ...]) -> list[RealChannel]:
    """Those of some sets."""
    found = []
    for folder in folders:
        for recording in open_sets.references(data, folder):
            for one in open_sets.recording(data, folder, recording).values():
                named = (kind for kind, name in _BY_NAME.items() if re.match(name, one.name))
                if kind := next(named, (PULSES | {"ecg": "ECG"}).get(one.signal)):
                    samples = one.values[: round(MAX_EXCERPTS * EXCERPT_SECONDS * one.fs)]
                    beats = bsdtw_dask.detect(samples, one.fs)
                    times = beats.time.values[beats.quality.values >= USABLE_QUALITY]
                    found.append(RealChannel(folder, recording, kind, samples, one.fs, times))
    return found

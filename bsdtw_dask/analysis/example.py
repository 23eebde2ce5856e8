"""A small simulated cohort on disk, with faults and known landmarks."""

import csv
import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.methods.simulator import simulate
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import LANDMARKS

SUBJECTS, SECONDS, FS = 12, 900, 125.0
WARDS = {"cardiac": 84, "medical": 72, "surgical": 62}
"""The usual pulse rate of each."""
START, ARRIVAL = datetime.datetime(2024, 3, 14, 10), 0.25
"""The start and the pulse arrival time of the one recording that has a date and an ECG."""


class Example(NamedTuple):
    """Where its parts are."""

    recordings: Path
    subjects: Path
    truth: Path


def write_example(folder: Path) -> Example:
    """Write it, or leave in place what an earlier call wrote."""
    example = Example(folder / "recordings", folder / "subjects.csv", folder / "true_landmarks.csv")
    example.recordings.mkdir(parents=True, exist_ok=True)
    example.truth.touch()
    random = np.random.default_rng(0)
    subjects: list[list[Any]] = [["subject", "age", "ward"]]
    truth: list[list[Any]] = [["recording", *LANDMARKS, "exclude_start", "exclude_stop"]]
    for index in range(SUBJECTS):
        name, ward = f"subject{index + 1:02}", list(WARDS)[index % len(WARDS)]
        signal = "abp" if index % 4 == 3 else "ppg"
        rhythm = {0: "fibrillation", 6: "bigeminy"}.get(index, "sinus")
        rates = WARDS[ward] + random.normal(0, 6) + random.normal(0, 2, 5)
        samples, _, landmarks = simulate(
            SECONDS, FS, signal=signal, rate=rates, rhythm=rhythm, seed=index
        )
        times = np.column_stack([landmarks[n] for n in LANDMARKS]).round(4)
        truth += [[name, *row] for row in times.tolist()]
        if index % 3 == 1:  # the sensor comes off: nothing, a flat line, or noise
            start, stop = SECONDS // 2, SECONDS // 2 + 15 * index
            lost = samples[round(start * FS) : round(stop * FS)]
            lost[:] = (np.nan, lost[0], lost[0] + random.normal(0, 0.2, len(lost)))[index // 3 % 3]
            truth.append([name, *[""] * len(LANDMARKS), start - 1, stop + 1])
        if index == 2:
            _write_with_ecg(example.recordings / f"{name}.hea", samples, landmarks["onset"])
        elif not (file := example.recordings / f"{name}.npz").exists():
            np.savez(file, fs=FS, **{{"ppg": "PLETH", "abp": "ABP"}[signal]: samples})  # type: ignore[arg-type]
        subjects.append([name, random.integers(25, 90), ward])
    for file, rows in ((example.subjects, subjects), (example.truth, truth)):
        with file.open("w", newline="") as stream:
            csv.writer(stream).writerows(rows)
    return example


def _write_with_ecg(header: Path, pleth: Any, onsets: Any) -> None:
    import wfdb

    if not header.exists():
        lags = np.arange(len(pleth)) / FS + ARRIVAL
        lags -= onsets[closest(lags, onsets)]
        r_wave = np.exp(-0.5 * (lags / 0.012) ** 2)
        lead = r_wave + 0.25 * np.exp(-0.5 * ((lags - 0.26) / 0.05) ** 2)
        about = {"fmt": ["16", "16"], "base_datetime": START, "write_dir": str(header.parent)}
        wfdb.wrsamp(
            header.stem, FS, ["NU", "mV"], ["PLETH", "II"], np.column_stack([pleth, lead]), **about
        )

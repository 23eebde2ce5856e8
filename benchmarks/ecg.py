"""R peaks beside two peers, and whether arrival times follow a delay of the PPG."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import pandas as pd
import sleepecg
import wfdb.processing

import bsdtw_dask
from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from benchmarks.open_sets import Record

DELAY, FOLLOWS = 0.4, 0.02
"""Seconds by which the PPG is held back, and within which an arrival time must follow."""


def by_sleepecg(lead: Record) -> np.ndarray:
    """With its defaults. Missing samples become zeros."""
    return sleepecg.detect_heartbeats(np.nan_to_num(lead.samples), lead.fs) / lead.fs


def by_xqrs(lead: Record) -> np.ndarray:
    """Likewise."""
    return (
        wfdb.processing.xqrs_detect(np.nan_to_num(lead.samples), lead.fs, verbose=False) / lead.fs
    )


def by_us(lead: Record) -> np.ndarray:
    """On the same single lead."""
    return open_sets.ours()(lead)["time"]


def r_peak_score(data: Path, folder: str, detector: Callable[[Record], np.ndarray]) -> float:
    """The challenge score, on each recording's first lead."""
    found = []
    for lead in open_sets.records(data, folder, "ecg"):
        truth = lead.reference
        if "r_peaks" in truth:
            marks = {"beats": truth["r_peaks"], "exclude": truth["exclude_ecg"]}
            truth = marks | {"seconds": truth["seconds"]}
        found.append((detector(lead), truth))
    return open_sets.score_beats(found)


def arrival_times(data: Path, folder: str, delay: float) -> pd.DataFrame:
    """Of a run with the ECG, on copies whose PPG is delayed. Beats keep their undelayed `time`."""
    with tempfile.TemporaryDirectory() as work:
        for record in open_sets.records(data, folder, "ppg"):
            channels = open_sets.recording(data, folder, record.name)
            leads = {n: v.values for n, v in channels.items() if v.signal == "ecg"}
            pulse = pd.Series(record.samples).shift(round(delay * record.fs))
            table = pd.DataFrame(leads | {"PLETH": pulse, "time_s": pulse.index / record.fs})
            table.to_parquet(f"{work}/{record.name}.parquet")
        cohort = bsdtw_dask.ingest(sorted(Path(work).iterdir()), f"{work}/c.zarr")
        results = bsdtw_dask.detect_cohort(cohort, f"{work}/r.zarr", ecg=True)
        columns = f"recording, time - {delay} as time, arrival_time"
        return bsdtw_dask.query(
            results, f"select {columns} from beats where signal = 'ppg' and quality >= 0.5"
        ).sort_values("time")


def score_delay(data: Path, folder: str) -> dict[str, float]:
    """Among recordings with usable pulses, and beats that have a value in both runs."""
    before, after = (arrival_times(data, folder, delay) for delay in (0.0, DELAY))
    both = pd.merge_asof(before, after, "time", by="recording", tolerance=0.05, direction="nearest")
    given = both.dropna()
    follows = (given.arrival_time_y - given.arrival_time_x - DELAY).abs() < FOLLOWS
    return {
        "Recordings": both.recording.nunique(),
        "With arrival times": given.recording.nunique(),
        "Values that follow": follows.mean(),
        "Recordings that slip": (follows.groupby(given.recording).mean() < 0.5).sum(),
        "Negative values": (pd.concat([before, after]).arrival_time < 0).sum(),
    }


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print two tables of docs/measures.md."""
    folders = ("multimodal", "paced", "capnobase")
    detectors = {"Ours": by_us, "sleepecg": by_sleepecg, "xqrs": by_xqrs}
    print_table(
        ["", *folders],
        (
            [name, *(f"{r_peak_score(data, folder, one):.2f}" for folder in folders)]
            for name, one in detectors.items()
        ),
    )
    scores = {folder: score_delay(data, folder) for folder in ("icu_alarms", "bidmc", "capnobase")}
    rows = ([name, *(f"{value:.4g}" for value in one.values())] for name, one in scores.items())
    print_table(["", *scores["bidmc"]], rows)


if __name__ == "__main__":
    main()

"""Variability, the notch, premature beats and fibrillation, against the open sets' references."""

from functools import cache
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from benchmarks.open_sets import Beats, Record
from bsdtw_dask.analysis import scoring
from bsdtw_dask.methods.windows.definitions import MEASURES, Windowing
from bsdtw_dask.methods.windows.finishing import finish
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
from bsdtw_dask.methods.windows.measuring import measure_windows

VARIABILITY = ("Windows", "RMSSD ratio", "Off", "Reliable", "Of those, off", "SDNN off")
TIMED = ("capnobase", "cves", "mimic4", "uq PPG", "uq ABP")
"""Sets with long runs of R peaks, on which nothing was fitted."""
BESIDE_NEUROKIT = ("capnobase", "icu_ppg", "mimic4")
ORDERLY = 0.02
"""In an orderly rhythm, most intervals lie within this share of one of the three before them."""
Found = list[tuple[Record, Beats]]
JUMP, STEADY = 0.05, 0.05
"""Seconds by which a notch jumps; and the share by which a steady rhythm's intervals change."""


@cache
def found_in(data: Path, name: str) -> Found:
    """Each record of a set, with its beats."""
    return [(one, open_sets.ours()(one)) for one in open_sets.records(data, *open_sets.SETS[name])]


def heart_variability(reference: dict, starts: np.ndarray, seconds: float) -> np.ndarray:
    """Two rows: the R peaks' RMSSD and SDNN in ms. NaN unless normal intervals cover 80%."""
    truth, found = open_sets.annotations(reference), np.full((2, len(starts)), np.nan)
    r_peaks, spans = truth.marks["r_peak"], np.vstack([truth.excluded, truth.excluded_ecg])
    for index, start in enumerate(starts):
        own = r_peaks[(r_peaks >= start) & (r_peaks < start + seconds)]
        rr = 1000 * np.diff(own)
        usual = pd.Series(rr).rolling(11, center=True, min_periods=1).median().to_numpy()
        normal = scoring.outside(spans, own[:-1], own[1:]) & (np.abs(rr / usual - 1) <= 0.2)
        if rr[normal].sum() >= 800 * min(seconds, reference["seconds"] - start):
            steps = np.diff(rr)[normal[1:] & normal[:-1]]
            found[:, index] = np.sqrt(np.mean(steps**2)), rr[normal].std(ddof=1)
    return found


def is_off(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """By over 20%, and over 4 ms."""
    return np.abs(found - true) > np.maximum(0.2 * true, 4)


def windows_of(beats: Beats, seconds: float, signal: str = "", **options: float) -> Beats:
    """The table `windows` for the beats of one series, without a store."""
    windowing = Windowing(**options)
    grid = Grid.of([windowing.step * np.arange(windowing.count(seconds))], windowing.seconds)
    found = measure_windows(BeatBatch([beats]), grid, MEASURES, [signal], windowing.keep_ectopic)
    return finish(found | {"series": grid.series}, {"series": np.empty(0, int)})


def variability_windows(record: Record, beats: Beats) -> np.ndarray:
    """For five-minute windows with a reference: its RMSSD and SDNN, ours, and `hrv_reliable`."""
    own = windows_of(beats, record.reference["seconds"], record.signal)
    true = heart_variability(record.reference, own["start"], Windowing().seconds)
    return np.array([*true, own["rmssd"], own["sdnn"], own["hrv_reliable"]])[:, ~np.isnan(true[0])]


def score_variability(parts: list[np.ndarray]) -> dict[str, float]:
    """Of some recordings' `variability_windows`."""
    true_rmssd, true_sdnn, rmssd, sdnn, reliable = np.hstack(parts)
    vouched, given = reliable > 0, ~np.isnan(rmssd)
    return {
        "windows": len(rmssd),
        "ratio": np.nanmedian(rmssd / true_rmssd),
        "all_off": is_off(rmssd, true_rmssd)[given].mean(),
        "vouched": vouched.mean(),
        "off": share(is_off(rmssd, true_rmssd)[vouched]),
        "sdnn_off": share(is_off(sdnn, true_sdnn)[vouched]),
    }


def score_neurokit(records: list[Record]) -> list[str]:
    """NeuroKit2's peaks are measured as the R peaks are, so intervals far from the usual go."""
    from benchmarks.accuracy import neurokit

    parts, windowing = [], Windowing()
    for record in records:
        seconds = record.reference["seconds"]
        starts = windowing.step * np.arange(windowing.count(seconds))
        peaks = {"r_peaks": neurokit("elgendi")(record)["time"], "seconds": seconds}
        both = (
            heart_variability(one, starts, windowing.seconds) for one in (record.reference, peaks)
        )
        parts.append([rmssd for rmssd, _ in both])
    true, found = (rows := np.hstack(parts))[:, ~np.isnan(rows).any(axis=0)]
    return [str(len(true)), f"{np.median(found / true):.2f}", f"{is_off(found, true).mean():.0%}"]


def variability_cells(parts: list[np.ndarray]) -> list[str]:
    """The cells of `VARIABILITY`."""
    windows, ratio, *shares = score_variability(parts).values()
    return [str(windows), f"{ratio:.2f}", *("" if np.isnan(s) else f"{s:.0%}" for s in shares)]


def share(flags: np.ndarray) -> float:
    """Their mean, or NaN if there are none."""
    return flags.mean() if len(flags) else np.nan


def is_orderly(reference: dict, starts: np.ndarray) -> np.ndarray:
    """Which half minutes cannot be fibrillation, since their R peaks repeat themselves.

    That holds throughout in the sets whose ectopic beats or peaks were labelled by people.
    """
    if reference.keys() & {"premature", "ectopic", "peaks"}:
        return np.ones(len(starts), bool)
    r_peaks, orderly = np.array(reference["r_peaks"]), np.zeros(len(starts), bool)
    for index, start in enumerate(starts):
        if len(rr := np.diff(r_peaks[(r_peaks >= start) & (r_peaks < start + 30)])) >= 10:
            changes = np.min([np.abs(rr[3:] - rr[3 - lag : -lag]) for lag in (1, 2, 3)], axis=0)
            orderly[index] = np.median(changes) < ORDERLY * np.median(rr)
    return orderly


def score_notches(found: Found) -> dict[str, float]:
    """Over recordings, the mean share of steady beats with a notch, and of notches that jump."""
    given, jumps = [], []
    for _, beats in found:
        usable, notches = beats["quality"] >= 0.5, beats["dicrotic_notch"] - beats["max_slope"]
        even = np.abs(beats["ibi"][1:] / beats["ibi"][:-1] - 1) < STEADY
        steady = usable[1:-1] & usable[:-2] & even[:-1] & even[1:]
        steps = np.abs(np.diff(notches))[:-1][steady]
        if steady.sum() >= 10:
            given.append(np.isfinite(notches[1:-1][steady]).mean())
            jumps += [(steps > JUMP).sum() / known] if (known := np.isfinite(steps).sum()) else []
    return {"given": np.mean(given), "jumps": np.mean(jumps)}


def print_timing(sets: dict[str, Found], windows: dict[str, list[np.ndarray]]) -> None:
    """Variability and notches, by set. `windows` are each recording's `variability_windows`."""
    rows = (
        [
            name,
            *variability_cells(windows[name]),
            *(f"{value:.1%}" for value in score_notches(found).values()),
        ]
        for name, found in sets.items()
    )
    print_table(["", *VARIABILITY, "Notch given", "Notch jumps"], rows)


def labelled_premature(reference: dict) -> np.ndarray:
    """Their R peaks. Where ectopic intervals are labelled, they end the short ones."""
    if "premature" in reference:
        return np.array([time for time, _ in reference["premature"]], float)
    starts, stops = np.reshape(reference["ectopic"], (-1, 2)).T
    return stops[stops - starts < 0.9 * np.median(np.diff(reference["r_peaks"]))]


def score_premature(found: Found) -> dict[str, float]:
    """Of the labelled beats that raised a pulse, the share that is flagged; and the precision."""
    counts = np.zeros(4)
    for record, beats in found:
        times = beats["time"] - scoring.delay(beats["time"], np.array(record.reference["r_peaks"]))
        scored = scoring.outside(open_sets.unscored(record), times, times)
        times, flags = times[scored], beats["premature"][scored]
        met, _ = scoring.pair(times, labelled_premature(record.reference), 0.15)
        early, _ = scoring.pair(times, early_heartbeats(record.reference), 0.15)
        counts += len(met), flags[met].sum(), flags[np.union1d(met, early)].sum(), flags.sum()
    labelled, true, confirmed, flagged = counts
    return {
        "labelled": int(labelled),
        "recall": true / labelled,
        "precision": true / flagged,
        "confirmed": confirmed / flagged,
    }


def early_heartbeats(reference: dict) -> np.ndarray:
    """R peaks that end an interval under 85% of the usual one, with a longer one after it."""
    r_peaks = np.array(reference["r_peaks"])
    rr = pd.Series(np.diff(r_peaks))
    usual = rr.rolling(11, center=True, min_periods=1).median()
    return r_peaks[1:][(rr < 0.85 * usual) & (rr.shift(-1) > usual)]


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print tables of docs/measures.md."""
    sets = {name: found_in(data, name) for name in TIMED}
    print_timing(sets, {n: [variability_windows(*pair) for pair in one] for n, one in sets.items()})
    records = {n: open_sets.records(data, *open_sets.SETS[n]) for n in BESIDE_NEUROKIT}
    rows = ([name, *score_neurokit(list(some))] for name, some in records.items())
    print_table(["NeuroKit2", *VARIABILITY[:3]], rows)
    scores = {name: score_premature(found_in(data, name)) for name in ("sleep_abp", "cves")}
    print_table(
        ["", "Labelled, with a pulse", "Flagged", "Flags that are labelled", "Or early on the ECG"],
        (
            [name, str(labelled), *(f"{value:.0%}" for value in shares)]
            for name, (labelled, *shares) in ((n, one.values()) for n, one in scores.items())
        ),
    )


if __name__ == "__main__":
    main()

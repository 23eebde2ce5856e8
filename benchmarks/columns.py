"""The remaining columns on real recordings, against a reference or a plain calculation."""

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import click
import neurokit2
import numpy as np
import pandas as pd
from scipy import interpolate, signal

import bsdtw_dask
from benchmarks import measures, open_sets
from benchmarks.measuring import data_folder, print_table
from benchmarks.open_sets import Beats, Record
from bsdtw_dask.analysis import scoring
from bsdtw_dask.methods.windows.grid import BeatBatch

Pairs = Iterator[tuple[str, object, object]]
"""A column's name, some of our values, and the reference's."""
BANDS = (0.04, 0.15), (0.15, 0.4)


def plain_variability(peaks: np.ndarray) -> dict[str, float]:
    """From NeuroKit2, and from SciPy's periodogram of the intervals' spline."""
    with warnings.catch_warnings(action="ignore"):
        theirs = neurokit2.hrv_time(np.round(10_000 * peaks).astype(int), 10_000).iloc[0]
    rr = 1000 * np.diff(peaks)
    sd1, sd2 = np.std([rr[1:] - rr[:-1], rr[1:] + rr[:-1]], axis=1) / np.sqrt(2)
    even = interpolate.CubicSpline(peaks[1:], rr)(np.arange(peaks[1], peaks[-1], 0.25))
    hertz, density = signal.periodogram(even, 4, "hann", 2**14, "linear")
    lf, hf = (density[(hertz >= a) & (hertz < b)].sum() * hertz[1] for a, b in BANDS)
    found = {name.lower(): theirs[f"HRV_{name}"] for name in ("SDNN", "RMSSD", "pNN50")}
    return found | {"sd1": sd1, "sd2": sd2, "lf": lf, "hf": hf, "lf_hf": lf / hf}


def variability(record: Record, beats: Beats) -> Pairs:
    """Against the R peaks, in five minutes of normal intervals alone."""
    seconds, r_peaks = record.reference["seconds"], np.array(record.reference["r_peaks"])
    own = measures.windows_of(beats, seconds, record.signal)
    reliable = own["hrv_reliable"]
    for index, start in enumerate(own["start"]):
        peaks = r_peaks[(r_peaks >= start) & (r_peaks < own["stop"][index])]
        if len(peaks) < 100 or np.ptp(peaks) < 280:
            continue
        usual = pd.Series(np.diff(peaks)).rolling(11, center=True, min_periods=1).median()
        if (np.abs(np.diff(peaks) / usual - 1) > 0.2).any():
            continue
        for name, value in plain_variability(peaks).items():
            yield f"`{name}`, {'' if reliable[index] else 'not '}reliable", own[name][index], value


def beside_neurokit(record: Record, beats: Beats) -> Pairs:
    """Against NeuroKit2 on our own normal intervals, in windows that those all but fill."""
    normal = BeatBatch([beats]).normal
    times, rr = beats["time"][normal], 1000 * beats["ibi"][normal]
    for minutes in (5, 30):
        own = measures.windows_of(beats, record.reference["seconds"], minutes=minutes)
        for index, limits in enumerate(zip(own["start"], own["stop"], strict=True)):
            part = slice(*times.searchsorted(limits))
            if rr[part].sum() > 0.98 * 60_000 * minutes:
                for name, value in neurokit_measures(times[part], rr[part]).items():
                    yield f"`{name}`, {minutes} minutes", own[name][index], value


def neurokit_measures(times: np.ndarray, rr: np.ndarray) -> dict[str, float]:
    """Its Welch spectrum has segments of half the window, and is asked for all of the band."""
    with warnings.catch_warnings(action="ignore"):
        even = neurokit2.signal_interpolate(times, rr, np.arange(times[0], times[-1], 0.25))
        spectrum = neurokit2.signal_psd(
            signal.detrend(even), 4, min_frequency=0.001, normalize=False, silent=True
        )
        band = spectrum[spectrum.Frequency.between(0.0033, 0.04)]
        return {
            "sampen": neurokit2.entropy_sample(rr, tolerance=0.2 * rr.std(ddof=1))[0],
            "dfa_alpha1": neurokit2.fractal_dfa(rr, scale=np.arange(4, 12))[0],
            "vlf": band.Power.sum() * spectrum.Frequency.diff().median(),
        }


def monitored(record: Record, beats: Beats) -> Pairs:
    """Against a bedside monitor's own numbers, for each minute."""
    own = measures.windows_of(beats, record.reference["seconds"], minutes=1)
    shown = pd.DataFrame(record.reference["monitor"], dtype=float)
    shown = shown.groupby(shown[0] // 60).mean().reindex(range(len(own["start"])))
    yield "`pulse_rate`, by the monitor's ECG", own["pulse_rate"], shown[2]
    yield "`pulse_rate`, by its oximeter", own["pulse_rate"], shown[3]
    yield "`breathing_rate`", own["breathing_rate"], shown[4]


def levels(record: Record, beats: Beats) -> Pairs:
    """Against the raw samples between labelled peaks, for each usable beat."""
    labelled = np.array(record.reference["peaks"])
    ours, theirs = scoring.pair(beats["systolic_peak"], labelled, 0.05)
    kept = (beats["quality"][ours] >= 0.5) & (theirs > 0) & (theirs < len(labelled) - 1)
    ours, theirs, samples = ours[kept], theirs[kept], record.samples
    peaks = np.round(labelled * record.fs).astype(int)
    troughs = np.array([a + samples[a:b].argmin() for a, b in pairwise(peaks)])
    tops, feet = samples[peaks[theirs]], samples[troughs[theirs - 1]]
    if record.signal != "abp":
        yield "`amplitude`, over the reference", beats["amplitude"][ours] / (tops - feet), 1.0
        yield "`foot`, in amplitudes", (beats["foot"][ours] - feet) / (tops - feet), 0.0
        return
    yield "`sbp`", beats["sbp"][ours], tops
    yield "`dbp`", beats["dbp"][ours], feet
    yield "`map`", beats["map"][ours], [samples[troughs[k - 1] : troughs[k]].mean() for k in theirs]


def variation(record: Record, beats: Beats) -> Pairs:
    """Against the raw samples between R peaks, within each breath that people marked."""
    found = measures.windows_of(beats, record.reference["seconds"], minutes=1)["ppv"]
    r_peaks, breaths = (np.array(record.reference[key]) for key in ("r_peaks", "breaths"))
    starts = r_peaks + scoring.delay(beats["onset"][np.isfinite(beats["onset"])], r_peaks) - 0.06
    cycles = np.split(record.samples, np.round(starts * record.fs).astype(int))[1:-1]
    pulses = pd.Series([c.max() - c[: c.argmax() + 1].min() for c in cycles], starts[:-1])
    within = pulses.groupby(breaths.searchsorted(pulses.index)).agg(["min", "max"]).iloc[1:-1]
    swings = 200 * (within["max"] - within["min"]) / within.sum(axis=1)
    minutes = swings.groupby(breaths[within.index] // 60).median()
    yield "`ppv`", found, minutes.reindex(range(len(found)))


def second_waves(record: Record, beats: Beats) -> Pairs:
    """Against SciPy's most prominent peak of each fall, where that has 2% of the amplitude."""
    low_pass = signal.butter(2, 14 if record.signal == "abp" else 8, fs=record.fs, output="sos")
    level = signal.sosfiltfilt(low_pass, np.nan_to_num(record.samples))
    whole = (beats["quality"] >= 0.5) & (beats["end"] > beats["systolic_peak"])
    for k in np.flatnonzero(whole & (beats["onset"] > 0))[::5]:
        onset, peak, end = (
            round(beats[n][k] * record.fs) for n in ("onset", "systolic_peak", "end")
        )
        fall = level[peak : min(end, peak + round(0.6 * record.fs))]
        crests, about = signal.find_peaks(fall, prominence=0)
        rises = fall[crests] - fall[about["left_bases"]]
        share = rises.max(initial=0) / (level[peak] - level[onset])
        yield "`notch_prominence`", beats["notch_prominence"][k], share
        if share > 0.02:
            best = rises.argmax()
            for name, place in ("dicrotic_notch", about["left_bases"]), ("diastolic_peak", crests):
                yield (
                    f"`{name}`, ms",
                    1000 * beats[name][k],
                    1000 * (peak + place[best]) / record.fs,
                )


def whole_recordings(data: Path, folder: str) -> Pairs:
    """A run with the ECG, against the R peaks and the raw samples."""
    with tempfile.TemporaryDirectory() as work:
        cohort = bsdtw_dask.ingest(data / folder, f"{work}/c.zarr")
        results = bsdtw_dask.detect_cohort(cohort, f"{work}/r.zarr", signal="ppg", ecg=True)
        rows, beats, windows = (
            bsdtw_dask.query(results, f"from {table} where signal = 'ppg'").groupby("recording")
            for table in ("recordings", "beats", "windows")
        )
    for record in open_sets.records(data, folder, "ppg"):
        row, samples = rows.get_group(record.name).iloc[0], pd.Series(record.samples)
        runs = samples.groupby((samples.diff() != 0).cumsum()).transform("size")
        yield "`missing`, %", 100 * row.missing, 100 * samples.isna().mean()
        yield "`flat`, %", 100 * row.flat, 100 * (runs >= record.fs).mean()
        if row.usable < 0.5:
            continue
        truth, own = open_sets.annotations(record.reference), beats.get_group(record.name)
        r_peaks, spans = truth.marks["r_peak"], open_sets.unscored(record)
        rr = np.diff(r_peaks)[scoring.outside(spans, r_peaks[:-1], r_peaks[1:])]
        if rr.sum() > 0.8 * record.reference["seconds"]:
            usual = pd.Series(rr).rolling(11, center=True, min_periods=1).median()
            ectopic = 100 * windows.get_group(record.name).ectopic.iloc[0]
            yield "`pulse_rate`", row.pulse_rate, 60 / rr.mean()
            yield "`ectopic`, %", ectopic, 100 * (np.abs(rr / usual - 1) > 0.2).mean()
        times = own.time.values - scoring.delay(own.time.values, r_peaks) + 0.15
        known = own.pulseless.notna().values[1:] & scoring.outside(spans, times[:-1], times[1:])
        if known.any():
            lost = np.diff(r_peaks.searchsorted(times))[known] - 1
            yield (
                "`pulseless`, of 100 pulses",
                100 * own.pulseless[1:][known].mean(),
                100 * lost.mean(),
            )


def polarity(data: Path, folder: str) -> Pairs:
    """Each recording as it is, which is upright, and turned over."""
    records = open_sets.records(data, folder, "ppg")
    for sign, label in (1, "upright"), (-1, "turned over"):
        found = [bsdtw_dask.detect(sign * one.samples, one.fs) for one in records]
        pulsing = [beats for beats in found if (beats.quality >= 0.5).sum() >= 30]
        yield (
            f"`inverted`, % of {label}",
            100 * np.mean([b.inverted for b in pulsing]),
            50 - 50 * sign,
        )


def compared(pairs: Pairs) -> dict[str, pd.DataFrame]:
    """For each column, `ours` and `theirs` wherever the reference has a value."""
    parts = defaultdict(list)
    for name, ours, theirs in pairs:
        parts[name].append(np.column_stack(np.broadcast_arrays(*np.atleast_1d(ours, theirs))))
    tables = {n: pd.DataFrame(np.vstack(v), columns=["ours", "theirs"]) for n, v in parts.items()}
    return {name: table[table.theirs.notna()] for name, table in sorted(tables.items())}


def checks(data: Path) -> dict[str, Pairs]:
    """By the sets that they use."""

    def on(check: object, *names: str) -> Pairs:
        return (p for n in names for one in measures.found_in(data, n) for p in check(*one))

    return {
        "capnobase, cves": on(variability, "capnobase", "cves"),
        "capnobase, mimic_abp, uq": on(beside_neurokit, "capnobase", "mimic_abp", "uq ABP"),
        "bidmc": on(variation, "bidmc ABP"),
        "mimic4": on(monitored, "mimic4"),
        "mimic_abp, capnobase": on(levels, "mimic_abp", "capnobase"),
        "capnobase, uq, sleep_abp": on(second_waves, "capnobase", "uq PPG", "uq ABP", "sleep_abp"),
        "icu_ppg": polarity(data, "icu_ppg"),
        "icu_alarms": whole_recordings(data, "icu_alarms"),
    }


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print figures for the table of measures in docs/accuracy.md."""
    rows = []
    for sets, pairs in checks(data).items():
        for name, table in compared(pairs).items():
            errors = (table.ours - table.theirs).dropna()
            sizes = (errors.median(), *errors.abs().quantile([0.5, 0.95]))
            relative = (errors / table.theirs).abs()[table.theirs > 0].median()
            given = f"{len(errors) / len(table):.0%} of {len(table)}"
            rows.append([name, sets, given, *(f"{v:.3g}" for v in sizes), f"{relative:.1%}"])
    print_table(["", "Sets", "Given", "Bias", "Median error", "95% under", "Relative"], rows)


if __name__ == "__main__":
    main()

"""Every method and the peers on the open sets, and what each part of `boosted` adds."""

import inspect
import warnings
from pathlib import Path
from unittest import mock

import click
import neurokit2
import numpy as np

from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from benchmarks.open_sets import SETS, Beats, Detector, Record, ours
from bsdtw_dask.methods.steps import matching, second_pass

COMPARED = (*tuple(SETS)[:6], "uq PPG")
METHODS = ("boosted", "paper-st", "paper-dt", "spring", "threshold", "iem")


def neurokit(method: str) -> Detector:
    """With its defaults, on interpolated gaps. A crash on a dead line counts as no beats."""

    def detector(record: Record) -> Beats:
        samples, fs, known = record.samples, record.fs, np.isfinite(record.samples)
        try:
            with warnings.catch_warnings(action="ignore"):
                bridged = np.interp(np.arange(len(samples)), np.flatnonzero(known), samples[known])
                cleaned = neurokit2.ppg_clean(bridged, sampling_rate=fs)
                peaks = neurokit2.ppg_findpeaks(cleaned, sampling_rate=round(fs), method=method)[
                    "PPG_Peaks"
                ]
        except (IndexError, ValueError):
            peaks = []
        return dict.fromkeys(("time", "systolic_peak"), np.asarray(peaks, float) / fs)

    return detector


def without_dtw(record: Record) -> Beats:
    """`boosted` with every candidate given the same, ordinary DTW cost.

    Compiled code does not see a patch, so the two kernels above `dtw_costs` run as plain Python.
    """
    callers = {n: inspect.unwrap(getattr(second_pass, n)) for n in ("_score", "second_pass_inputs")}
    with (
        mock.patch.multiple(second_pass, **callers),
        mock.patch.object(matching, "dtw_costs", lambda _, times, *__: np.full(len(times), 0.25)),
    ):
        return ours()(record)


def row(data: Path, detector: Detector) -> list[str]:
    """F1 and IBI error on each set."""
    scores = [
        open_sets.score(open_sets.records(data, *where), detector)
        for where in map(SETS.get, COMPARED)
    ]
    return [
        f"{s['f1']:.4f}" + ("" if np.isnan(s["time"]) else f", {s['time']:.1f}") for s in scores
    ]


def trust(data: Path, name: str, detector: Detector) -> list[str]:
    """F1, and how far usable beats can be trusted, on one set."""
    return open_sets.trust([(one, detector(one)) for one in open_sets.records(data, *SETS[name])])


def clips(data: Path, detector: Detector) -> list[str]:
    """Error and share found of each landmark."""
    return [
        f"{ms:.1f} ({found:.1%})" for found, ms in open_sets.score_clips(data, detector).values()
    ]


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print the tables of docs/accuracy.md and docs/method.md."""
    detectors = {f"`{method}`": ours(method=method) for method in METHODS}
    peers = {
        "NeuroKit2, Elgendi": neurokit("elgendi"),
        "NeuroKit2, MSPTDfast": neurokit("charlton"),
    }
    print(f"F1 and IBI error in ms; NeuroKit2 is {neurokit2.__version__}")
    print_table(
        ["", *COMPARED], ([name, *row(data, one)] for name, one in (detectors | peers).items())
    )

    print("Sets that no network was fitted on")
    print_table(
        ["", *open_sets.TRUST], ([name, *trust(data, name, ours())] for name in open_sets.UNSEEN)
    )

    print("What the parts of boosted add")
    parts = {
        "All": ours(),
        "The prime template alone": ours(ensemble_size=1),
        "No DTW term": without_dtw,
    }
    print_table(
        ["", *open_sets.TRUST],
        (
            [f"{where}: {name}", *trust(data, where, one)]
            for where in ("icu_ppg", "icu_abp", "uq PPG")
            for name, one in parts.items()
        ),
    )

    print("ppgbp: mean error in ms, and the share found")
    print_table(
        ["", *open_sets.CLIP_LANDMARKS], ([n, *clips(data, one)] for n, one in detectors.items())
    )

    by_landmark = open_sets.score(open_sets.records(data, "capnobase", "ppg"), ours())
    print(
        "capnobase IBI error in ms:", {name: round(value, 2) for name, value in by_landmark.items()}
    )
    for folder in ("multimodal", "paced"):
        print(f"{folder}, wtw: challenge score {open_sets.challenge_score(data, folder):.2f}")
    prompt, agreed = open_sets.score_live(open_sets.records(data, "bidmc", "ppg"))
    print(f"bidmc, live: {prompt:.2%} out within 3 s, {agreed:.2%} within 20 ms of offline")


if __name__ == "__main__":
    main()

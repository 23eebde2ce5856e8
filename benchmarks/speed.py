"""The engine on one core beside its peers, its time by stage, and the command's start-up."""

import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import click
import neurokit2
import numpy as np
import scipy.signal

import bsdtw_dask
from benchmarks import open_sets
from benchmarks.measuring import BSDTW, cost_of, data_folder, print_table, side_by_side
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.detectors import boosted
from bsdtw_dask.methods.engine import stitching
from bsdtw_dask.storage.signals.pieces import SignalReader
from bsdtw_dask.storage.signals.writer import SignalWriter

STAGES = {
    "Screening, decimating and polarity": [(boosted, "preprocess")],
    "Candidates, their two networks, the first path, templates and SPRING": [
        (boosted, "score_candidates")
    ],
    "Second path, warping, landmarks, timing and quality": [
        (boosted, "choose_and_place"),
        (boosted, "corrected_times"),
        (boosted, "predict_quality"),
    ],
    "The table": [(boosted, "build_table")],
    "Stitching": [(stitching, "finish_epoch")],
}
PEER_SCRIPT = """
import sys, neurokit2, numpy
neurokit2.ppg_findpeaks(neurokit2.ppg_clean(numpy.load(sys.argv[1]), 125), 125)
"""


def against_peers(data: Path, folder: str) -> list[str]:
    """Millions of samples a second, and our ratio to NeuroKit2."""
    samples, fs = open_sets.long_signal(data, folder)
    band = scipy.signal.butter(4, (0.5, 5), "bandpass", fs=fs, output="sos")
    with tempfile.TemporaryDirectory() as store:
        writer = SignalWriter(Location(store), 1, fs)
        writer.append(samples)
        entry = writer.close().as_channel("signal", "ppg", "")
        seconds = side_by_side(
            15,
            ours=lambda: bsdtw_dask.detect(samples, fs),
            peer=lambda: neurokit2.ppg_findpeaks(
                neurokit2.ppg_clean(samples, sampling_rate=fs), sampling_rate=fs
            ),
            filter=lambda: scipy.signal.sosfiltfilt(band, samples),
            read=lambda: SignalReader(Location(store), entry)(0, len(samples)),
        )
    ours, peer, *limits = (f"{len(samples) / time / 1e6:.1f}" for time in seconds.values())
    label = f"{folder}, {len(samples) / fs / 3600:.1f} h at {fs:g} Hz"
    return [label, ours, peer, f"{seconds['peer'] / seconds['ours']:.1f}", *limits]


def two_threads(samples: np.ndarray, fs: float) -> float:
    """The speed-up of the same work on two threads over one."""
    signals = [np.tile(samples, 4)] * 4
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        seconds = side_by_side(
            9,
            one=lambda: list(one.map(bsdtw_dask.detect, signals, [fs] * 4)),
            two=lambda: list(two.map(bsdtw_dask.detect, signals, [fs] * 4)),
        )
    return seconds["one"] / seconds["two"]


def by_stage(samples: np.ndarray, fs: float) -> list[list[str]]:
    """Each stage's share of `detect`."""
    spent: Counter[str] = Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began, result = time.perf_counter(), function(*arguments)
            spent[stage] += time.perf_counter() - began
            return result

        return call

    with ExitStack() as stack:
        for stage, functions in STAGES.items():
            for module, name in functions:
                function = timed(stage, getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, function))
        timed("all", lambda: [bsdtw_dask.detect(samples, fs) for _ in range(10)])()
    total = spent.pop("all")
    spent["The rest"] = total - spent.total()
    return [[stage, f"{spent[stage] / total:.0%}"] for stage in dict.fromkeys([*STAGES, *spent])]


def extras(data: Path) -> None:
    """Features, and three channels by `wtw`."""
    samples, fs = open_sets.long_signal(data, "bidmc")
    beats = bsdtw_dask.detect(samples, fs)
    recordings = [
        open_sets.recording(data, "bidmc", name) for name in open_sets.references(data, "bidmc")
    ]
    three = {
        name: np.concatenate([one[name] for one in recordings if "V" in one])
        for name in ("II", "V", "PLETH")
    }
    seconds = side_by_side(
        3,
        features=lambda: bsdtw_dask.features(samples, fs, beats, families="paper"),
        wtw=lambda: bsdtw_dask.detect(three, fs, method="wtw"),
    )
    print(
        f"852 features: {1e6 * seconds['features'] / beats.sizes['beat']:.0f} microseconds a beat"
    )
    print(f"wtw, three channels: {len(three['II']) / fs / seconds['wtw']:,.0f} times real time\n")


def start_up(data: Path) -> None:
    """The command, with and without compiled kernels, beside a script that calls NeuroKit2."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        run = (
            *BSDTW,
            "run",
            data / "bidmc" / "bidmc01.hea",
            "-o",
            f"{folder}/results.zarr",
            "--overwrite",
        )
        np.save(
            pleth := f"{folder}/pleth.npy", open_sets.recording(data, "bidmc", "bidmc01")["PLETH"]
        )
        first = cost_of(*run, env=environment).seconds
        later = side_by_side(
            7,
            ours=lambda: cost_of(*run, env=environment),
            peer=lambda: cost_of(sys.executable, "-c", PEER_SCRIPT, pleth),
        )
    helping = np.median([cost_of(*BSDTW, "--help").seconds for _ in range(5)])
    times = {
        "`--help`": helping,
        "`run` on 8 minutes": later["ours"],
        "The same, compiling": first,
        "A script that finds its peaks with NeuroKit2": later["peer"],
    }
    print_table(
        ["Command", "Seconds", "Of the script"],
        ([name, f"{value:.2f}", f"{value / later['peer']:.2f}"] for name, value in times.items()),
    )


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print the engine's tables in docs/performance.md."""
    names = [
        "Million samples a second",
        "`detect`",
        "NeuroKit2, peaks only",
        "Ratio",
        "Filter only",
        "Read only",
    ]
    print_table(names, (against_peers(data, folder) for folder in ("bidmc", "capnobase")))
    print(f"Two threads: {two_threads(*open_sets.long_signal(data, 'bidmc')):.2f} times one\n")
    print_table(["Stage", "Share"], by_stage(*open_sets.long_signal(data, "bidmc")))
    extras(data)
    start_up(data)


if __name__ == "__main__":
    main()

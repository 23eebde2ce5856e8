"""Redo Tables I and II of Martinez et al. (2022) on CapnoBase, beside the published values.

    python pipelines/paper_tables.py CAPNOBASE_FOLDER [--clips PPGBP_FOLDER LABELS.json]

CapnoBase labels systolic peaks and R peaks. The paper's own labels of max slope and onset are not
public, so those cells of Table I are checked on the simulator and, with --clips, on PPG-BP.
"""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np
import xarray as xr

import bsdtw_dask

METHODS = ("spring", "threshold", "paper-st", "paper-dt", "boosted")
LANDMARKS = ("systolic_peak", "max_slope", "onset")
TABLE_1 = {  # precision, recall, F1 and RMSE in ms, for each of LANDMARKS
    "spring": ((0.939, 0.433, 0.592, 25.1), (0.998, 0.460, 0.630, 24.2), (0, 0, 0, 186.1)),
    "threshold": (
        (0.996, 0.789, 0.880, 42.6),
        (0.994, 0.790, 0.881, 44.3),
        (0.688, 0.995, 0.813, 166.9),
    ),
    "paper-st": (
        (0.981, 0.967, 0.974, 57.2),
        (0.963, 0.949, 0.956, 55.0),
        (0.986, 0.986, 0.986, 34.5),
    ),
    "paper-dt": (
        (0.995, 0.980, 0.987, 34.9),
        (0.979, 0.965, 0.972, 36.2),
        (0.986, 0.986, 0.986, 34.5),
    ),
}
TABLE_2 = {  # IBI error in ms and correlation for each of LANDMARKS, and the valid share
    "spring": ((29.14, 0.823), (31.84, 0.810), (219.28, -0.377), 0.668),
    "threshold": ((131.61, 0.356), (142.18, 0.335), (110.64, 0.443), 0.871),
    "paper-st": ((10.81, 0.976), (11.71, 0.979), (11.41, 0.989), 0.999),
    "paper-dt": ((7.59, 0.997), (8.54, 0.996), (11.41, 0.989), 0.999),
}
DRIFT = [
    (0.18, 0.38, 0.46, 0.48, 0.49),
    (0.11, 0.27, 0.38, 0.25, 0.55),
    (0.28, 0.52, 0.6, 0.55, 0.6),
]
"""From the prime's shape to an early, tall diastolic wave, then a slow rise and a late notch."""


def table(title: str, names: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Print in Markdown."""
    names = ["Method", *names]
    print(f"{title}\n\n| " + " | ".join(names) + " |\n|" + "---|" * len(names))
    for row in rows:
        print("| " + " | ".join(row) + " |")
    print()


def scored(sources: Path, reference: Path | None, work: Path) -> dict[str, xr.Dataset]:
    """Every method, through the whole dataflow."""
    cohort = bsdtw_dask.ingest(sources, work / "cohort.zarr", signal="ppg", overwrite=True)
    scores = {}
    for method in METHODS:
        results = bsdtw_dask.detect_cohort(
            cohort, work / "results.zarr", method=method, overwrite=True
        )
        scores[method] = bsdtw_dask.evaluate(results, reference)
        quality = results.quality.values
        scores[method].attrs = {"quality": quality.mean(), "usable": (quality >= 0.5).mean()}
    return scores


def pooled(scores: xr.Dataset, landmark: str, *measures: str) -> list[float]:
    """Some measures of one landmark."""
    return [scores[f"pooled_{measure}"].sel(landmark=landmark).item() for measure in measures]


def detection(values: Iterable[float]) -> str:
    """Precision, recall, F1 and RMSE."""
    return "{:.3f}, {:.3f}, {:.3f}, {:.1f}".format(*values)


def capnobase(scores: dict[str, xr.Dataset]) -> None:
    """The cells that public labels can check."""
    measures = ("precision", "recall", "f1", "rmse_ms")
    table(
        "Table I, systolic peaks: precision, recall, F1, RMSE in ms",
        ["Here", "Published"],
        (
            [
                m,
                detection(pooled(s, LANDMARKS[0], *measures)),
                detection(TABLE_1[m][0]) if m in TABLE_1 else "",
            ]
            for m, s in scores.items()
        ),
    )
    rows = []
    for method, score in scores.items():
        ours = [pooled(score, name, "ibi_mae_ms", "ibi_correlation") for name in LANDMARKS]
        both = {
            method: (*ours, *pooled(score, LANDMARKS[0], "ibi_valid")),
            "published": TABLE_2.get(method),
        }
        rows += [
            [name, *(f"{e:.2f}, {r:.3f}" for e, r in v[:3]), f"{v[3]:.1%}"]
            for name, v in both.items()
            if v
        ]
    table("Table II: IBI error in ms, and correlation", [*LANDMARKS, "Valid"], rows)


def write_marks(file: Path, marks: dict[str, dict[str, Iterable[float]]]) -> Path:
    """As the table that `evaluate` reads."""
    names = [*LANDMARKS, "dicrotic_notch"]
    lines = [
        ",".join([recording, *(str(time) if name == column else "" for column in names)])
        for recording, own in marks.items()
        for name in own.keys() & names
        for time in own[name]
    ]
    file.write_text("\n".join([",".join(["recording", *names]), *lines]))
    return file


def simulated(work: Path, name: str, **options: object) -> dict[str, xr.Dataset]:
    """Eight recordings of ten minutes at CapnoBase's rate."""
    (folder := work / name).mkdir()
    marks = {}
    for seed in range(8):
        simulation = bsdtw_dask.simulate(600, 300, rate=58 + 5 * seed, seed=seed, **options)
        np.savez(folder / f"{seed}.npz", fs=300, PLETH=simulation.samples)
        marks[str(seed)] = simulation.landmarks
    return scored(folder, write_marks(work / "marks.csv", marks), work)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--clips", nargs=2, type=click.Path(exists=True, path_type=Path), help="PPG-BP and its labels."
)
def main(folder: Path, clips: tuple[Path, Path] | None) -> None:
    """Print the tables."""
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        capnobase(scored(folder, None, work))
        table(
            "Table I's other cells, on the simulator: precision, recall, F1, RMSE in ms",
            [f"{name}{suffix}" for name in LANDMARKS[1:] for suffix in ("", ", published")],
            (
                [
                    m,
                    *(
                        c
                        for i in (1, 2)
                        for c in (
                            detection(
                                pooled(s, LANDMARKS[i], "precision", "recall", "f1", "rmse_ms")
                            ),
                            detection(TABLE_1[m][i]) if m in TABLE_1 else "",
                        )
                    ),
                ]
                for m, s in simulated(work, "steady", noise=0.02).items()
            ),
        )
        if clips:
            labels = json.loads(clips[1].read_text())
            marks = {
                clip: {name: [time] for name, time in both[0].items()}
                for clip, both in labels.items()
            }
            table(
                "The same on PPG-BP, where one pulse of each clip is labelled: recall, RMSE in ms",
                LANDMARKS[1:],
                (
                    [
                        m,
                        *(
                            "{:.3f}, {:.1f}".format(*pooled(s, name, "recall", "rmse_ms"))
                            for name in LANDMARKS[1:]
                        ),
                    ]
                    for m, s in scored(
                        clips[0], write_marks(work / "marks.csv", marks), work
                    ).items()
                ),
            )
        names = [*LANDMARKS, "dicrotic_notch"]
        table(
            "Drifting morphology in noise: F1, and the match to the template",
            [*names, "Mean quality", "Usable beats"],
            (
                [
                    m,
                    *(f"{pooled(s, name, 'f1')[0]:.3f}" for name in names),
                    f"{s.quality:.3f}",
                    f"{s.usable:.1%}",
                ]
                for m, s in simulated(work, "drifting", shapes=DRIFT, noise=0.08).items()
            ),
        )


if __name__ == "__main__":
    main()

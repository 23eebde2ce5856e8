"""Redo Table 1 of Pielmus et al. (2020), leaving one record out, beside holding the calibration.

    python pipelines/pressure_table.py ICU_ALARMS_FOLDER --plot bland-altman.png

For research only, not for clinical decisions.
"""

import tempfile
from pathlib import Path

import click
import xarray as xr

import bsdtw_dask
from bsdtw_dask.ui.drawing.plots import pressure_plots

PUBLISHED = {  # mean error, MAE and standard deviation for SBP, MAP and DBP, from PPG
    "Published: progressive DTW": ((4.62, 7.52, 8.85), (2.13, 5.44, 5.63), (1.23, 5.47, 5.39)),
    "Published: plain or derivative": ((7.37, 9.15, 9.37), (3.55, 8.22, 6.12), (1.98, 9.05, 6.34)),
}


def line(name: str, targets: object) -> str:
    """A row of the table."""
    return f"| {name} | " + " | ".join("{:.2f}, {:.2f}, {:.2f}".format(*t) for t in targets) + " |"


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--plot", default="bland-altman.png", show_default=True, help="Where to draw the plots."
)
def main(folder: Path, plot: str) -> None:
    """Print the tables and draw the plots."""
    with tempfile.TemporaryDirectory() as work:
        results = bsdtw_dask.detect_cohort(
            bsdtw_dask.ingest(folder, f"{work}/c.zarr"), f"{work}/r.zarr", ecg=True
        )
        plain = bsdtw_dask.evaluate_pressure(results)
        tuned = bsdtw_dask.evaluate_pressure(results, regularise=True, beat_features=True)
        timed = bsdtw_dask.evaluate_pressure(results, regularise=True, arrival_time=True)
    lines: dict[str, xr.Dataset] = {
        "Holding the calibration value": plain.sel(estimator="hold_calibration"),
        "Progressive DTW": plain.sel(estimator="pdtw"),
        "Plain DTW": plain.sel(estimator="dtw"),
        "Derivative DTW": plain.sel(estimator="ddtw"),
        "Progressive, regularised, with beat features": tuned.sel(estimator="pdtw"),
        "Beats with an arrival time: holding": timed.sel(estimator="hold_calibration"),
        "The same: progressive, regularised, with arrival time": timed.sel(estimator="pdtw"),
    }
    print(
        f"{plain.notice} Mean error, MAE and standard deviation in mmHg; {plain.subjects} records."
    )
    for rows, title in (("all", "All rows"), ("moved", "Moved by over 10 mmHg")):
        counts = ", ".join(f"{n:,}" for n in plain.n.sel(rows=rows)[0].values)
        print(f"\n| {title} ({counts}) | SBP | MAP | DBP |\n|---|---|---|---|")
        for name, scores in lines.items():
            print(line(name, scores[["me", "mae", "sd"]].sel(rows=rows).to_array().values.T))
        if rows == "all":
            print("\n".join(line(*published) for published in PUBLISHED.items()))
    pressure_plots(plain).savefig(plot, dpi=90)


if __name__ == "__main__":
    main()

"""Twelve visits of one minute, joined into one recording: within a day, and a month apart."""

import datetime
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table

VISITS, FS, ROUNDS = 12, 125, 5
APART = {"An hour": datetime.timedelta(hours=1), "A month": datetime.timedelta(days=30)}


def write(folder: Path, apart: datetime.timedelta) -> None:
    """One subject's PPG and arterial pressure, in a WFDB record for each visit."""
    (folder / "p01").mkdir(parents=True)
    for visit in range(VISITS):
        signals = [
            bsdtw_dask.simulate(60, FS, signal=s, seed=visit).samples for s in ("ppg", "abp")
        ]
        (100 * np.column_stack(signals)).astype("<i2").tofile(folder / "p01" / f"v{visit}.dat")
        start = datetime.datetime(2024, 1, 1, 8) + visit * apart
        lines = [f"v{visit} 2 {FS} {60 * FS} {start:%H:%M:%S %d/%m/%Y}"]
        for units, name in (("NU", "PLETH"), ("mmHg", "ABP")):
            lines.append(f"v{visit}.dat 16 100/{units} 16 0 0 0 0 {name}")
        (folder / "p01" / f"v{visit}.hea").write_text("\n".join(lines) + "\n")


def main() -> None:
    """Print the table in docs/performance.md. The two take turns."""
    with tempfile.TemporaryDirectory() as work:
        costs = []
        for name, apart in APART.items():
            write(Path(work) / name, apart)
        for turn in range(ROUNDS):
            for name in APART:
                files, results = Path(work) / name, Path(work) / f"{name}{turn}.zarr"
                command = "run", files, "-o", results, "--layout", "{subject}/*", "--join"
                cost = cost_of(*BSDTW, *command, "--workers", 1, stderr=subprocess.DEVNULL)
                costs.append((cost.seconds, cost.megabytes))
    medians = np.median(np.reshape(costs, (ROUNDS, len(APART), 2)), axis=0)
    print_table(
        ["Between visits", "Seconds", "Peak MB", "Time over the first", "Memory over the first"],
        (
            [name, f"{own[0]:.1f}", f"{own[1]:.0f}", *(f"{one:.2f}" for one in own / medians[0])]
            for name, own in zip(APART, medians, strict=True)
        ),
    )


if __name__ == "__main__":
    main()

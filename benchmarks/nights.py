"""A month in an intensive care unit: one run each night, on an archive that keeps growing."""

import csv
import datetime
import json
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table

FS, HOUR, DAY = 125, 3600, 86400
BEGINNING = datetime.datetime(2024, 3, 1)
RUN_AT = 2 * HOUR + 20 * 60
"""Seconds after midnight. The file of that hour, or that day, is then still being written."""
EARLY_NIGHT, ROUNDS = 3, 3


class Stay(NamedTuple):
    """Times are seconds from the beginning."""

    bed: int
    subject: str
    start: int
    stop: int


def stays_of(beds: int, nights: int) -> list[Stay]:
    """Half last over three days, and a bed is empty for one to six hours between two."""
    random, stays = np.random.default_rng(0), []
    for bed in range(beds):
        time = 0
        while time < (nights + 1) * DAY:
            stop = time + int(random.lognormal(np.log(3 * DAY), 0.8))
            stays.append(Stay(bed, f"p{len(stays):03}", time, stop))
            time = stop + int(random.uniform(1, 6) * HOUR)
    return stays


def clock(seconds: int) -> datetime.datetime:
    """The time so many seconds after the beginning."""
    return BEGINNING + datetime.timedelta(seconds=seconds)


@cache
def pulses(kind: int) -> np.ndarray:
    """A little over an hour of counts, to be repeated."""
    samples = bsdtw_dask.simulate(HOUR + 101, FS, rate=62 + 5 * kind, seed=kind).samples
    return np.round(500 * samples).astype("<i2")


def write_files(archive: Path, stays: list[Stay], since: int, until: int) -> None:
    """WFDB records: one an hour, but one a day for every fourth bed."""
    for bed in {stay.bed for stay in stays}:
        length = DAY if bed % 4 == 3 else HOUR
        for start in range(since // length * length, until, length):
            counts = np.zeros((min(start + length, until) - start) * FS, "<i2")
            for number, stay in enumerate(stays):
                first, stop = (np.clip((t - start) * FS, 0, len(counts)) for t in stay[2:])
                if stay.bed == bed and first < stop:
                    source = np.roll(pulses(number % 8), (stay.start - start) * FS - first)
                    counts[first:stop] = np.resize(source, stop - first)
            (folder := archive / f"{clock(start):%Y-%m-%d}/bed{bed}").mkdir(
                parents=True, exist_ok=True
            )
            name = f"{clock(start):%H%M}"
            counts.tofile(folder / f"{name}.dat")
            (folder / f"{name}.hea").write_text(
                f"{name} 1 {FS} {len(counts)} {clock(start):%H:%M:%S %d/%m/%Y}\n"
                f"{name}.dat 16 500/NU 16 0 0 0 0 PLETH\n"
            )


def write_admissions(file: Path, stays: list[Stay], now: int) -> None:
    """The table is six hours behind, so the next night often corrects it."""
    with file.open("w") as stream:
        csv.writer(stream).writerows(
            [("bed", "subject", "start", "stop")]
            + [
                (f"bed{bed}", subject, clock(start), clock(stop) if stop < now - 6 * HOUR else "")
                for bed, subject, start, stop in stays
                if start < now - 6 * HOUR
            ]
        )


def run(unit: Path, store: Path) -> tuple[float, float, dict]:
    """The seconds, the megabytes and the outcome of the nightly command."""
    options = "--layout", "{date}/{bed}/*", "--join", "--admissions", unit / "admissions.csv"
    command = *BSDTW, "run", unit / "archive", "-o", store, "--json", *options
    cost = cost_of(*command, stderr=subprocess.DEVNULL)
    return cost.seconds, cost.megabytes, json.loads(cost.output)


def differences(nightly: Path, once: Path) -> list[str]:
    """The variables of the beats and the series, and the tables, that are not the same."""
    left, right = map(bsdtw_dask.open_results, (nightly, once))
    names = [
        name for name in {*left.variables, *right.variables} if not left[name].equals(right[name])
    ]
    tables = [bsdtw_dask.query(store, "from recordings") for store in (nightly, once)]
    return names + ([] if tables[0].equals(tables[1]) else ["recordings"])


@click.command(help=__doc__)
@click.option("--beds", default=20, show_default=True)
@click.option("--nights", default=30, show_default=True)
def main(beds: int, nights: int) -> None:
    """Print the table in docs/performance.md. It needs about 40 GB of temporary space."""
    stays, middle = stays_of(beds, nights), nights // 2 * DAY
    leaver = next(stay for stay in stays if stay.start < middle - DAY and stay.stop > middle + DAY)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (latest := folder / f"unit-{nights}").mkdir()
        (unit := folder / "unit").symlink_to(latest)
        store = folder / "nightly.zarr"
        for night in range(1, nights + 1):
            now = night * DAY + RUN_AT
            write_files(unit / "archive", stays, now - DAY if night > 1 else 0, now)
            write_admissions(unit / "admissions.csv", stays, now)
            if night == EARLY_NIGHT:
                shutil.copytree(latest, folder / f"unit-{night}")
            if night in (EARLY_NIGHT, nights):  # a store's files are never changed in place
                shutil.copytree(store, folder / f"before-{night}.zarr", copy_function=os.link)
            print(f"night {night}: {run(unit, store)[0]:.1f} s", flush=True)
            if night == nights // 2:
                cost = cost_of(*BSDTW, "withdraw", store, "--subject", leaver.subject)
                print(f"withdrawal: {cost.seconds:.1f} s", flush=True)

        costs: dict[int, list] = {EARLY_NIGHT: [], nights: []}
        for night in [*costs] * ROUNDS:  # in turns, so that a busy machine slows both alike
            unit.unlink()
            unit.symlink_to(folder / f"unit-{night}")
            again = shutil.copytree(
                folder / f"before-{night}.zarr", folder / "again.zarr", copy_function=os.link
            )
            costs[night].append(run(unit, again))
            shutil.rmtree(again)
        rows = {
            f"Night {night}": sorted(some, key=lambda c: c[0])[ROUNDS // 2]
            for night, some in costs.items()
        }
        rows["Nothing new"] = run(unit, store)
        rows["One run on the final archive"] = run(unit, once := folder / "once.zarr")
        bsdtw_dask.withdraw(once, leaver.subject)
        early = rows[f"Night {EARLY_NIGHT}"][0]
        print_table(
            [
                "Run",
                "Files added",
                "Grown",
                "Unchanged",
                "Seconds",
                f"Over night {EARLY_NIGHT}",
                "Peak, MB",
            ],
            (
                [
                    what,
                    f"{len(o['added']):,}",
                    len(o["grown"]),
                    f"{o['unchanged']:,}",
                    f"{s:.1f}",
                    f"{s / early:.2f}",
                    f"{mb:.0f}",
                ]
                for what, (s, mb, o) in rows.items()
            ),
        )
        sizes = bsdtw_dask.open_results(store).sizes
        print(f"{sizes['series']:,} stays, {sizes['beat']:,} beats")
        if found := differences(store, once):
            raise click.ClickException(f"the nightly store and the single run differ in {found}")
        print("The nightly store equals the single run.")


if __name__ == "__main__":
    main()

"""A month in an intensive care unit: one run each night, on an archive that keeps growing."""

import csv
import datetime
import itertools
import json
import os
import shutil
import subprocess
import tempfile
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import BSDTW, cost_of, print_table

FS, HOUR, DAY = 125, 3600, 86400
BEGINNING = datetime.datetime(2024, 3, 1)
RUN_AT = 2 * HOUR + 20 * 60
"""Seconds after midnight. The file of that hour, or that day, is then still being written."""
EARLY_NIGHT, ROUNDS = 3, 5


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
                    counts[first:stop] = np.resize(source, stop - first) + number  # no twins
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


class Night(NamedTuple):
    """What the nightly command cost, and what it said."""

    seconds: float
    megabytes: float
    outcome: dict[str, Any]


def run(unit: Path, store: Path) -> Night:
    """The nightly command."""
    options = "--layout", "{date}/{bed}/*", "--join", "--admissions", unit / "admissions.csv"
    command = *BSDTW, "run", unit / "archive", "-o", store, "--json", *options
    cost = cost_of(*command, stderr=subprocess.DEVNULL)
    return Night(cost.seconds, cost.megabytes, json.loads(cost.output))


def copy_store(store: Path, copy: Path) -> Path:
    """Links will do, since a store's files are never changed in place."""
    return shutil.copytree(store, copy, copy_function=os.link)


def play(folder: Path, stays: list[Stay], nights: int, leaver: str) -> None:
    """All nights. The archive and the store are kept as the early night and the last found them."""
    (latest := folder / f"unit-{nights}").mkdir()
    (unit := folder / "unit").symlink_to(latest)
    store = folder / "nightly.zarr"
    for night in range(1, nights + 1):
        now = night * DAY + RUN_AT
        write_files(unit / "archive", stays, now - DAY if night > 1 else 0, now)
        write_admissions(unit / "admissions.csv", stays, now)
        if night == EARLY_NIGHT:
            shutil.copytree(latest, folder / f"unit-{night}")
        if night in (EARLY_NIGHT, nights):
            copy_store(store, folder / f"before-{night}.zarr")
        print(f"night {night}: {run(unit, store).seconds:.1f} s", flush=True)
        if night == nights // 2:
            cost = cost_of(*BSDTW, "withdraw", store, "--subject", leaver)
            print(f"withdrawal: {cost.seconds:.1f} s", flush=True)


def replay(folder: Path, nights: list[int], view: bool) -> list[Night]:
    """The median of each of some nights. They take turns, so a busy machine slows all alike."""
    costs, unit = defaultdict(list), folder / "unit"
    for turn, night in itertools.product(range(ROUNDS), nights):
        before = folder / f"before-{night}.zarr"
        if not (turn or view):  # merging a store with itself only changes that setting
            cost_of(*BSDTW, "merge", before, "-o", before, "--no-zarr-view")
        unit.unlink()
        unit.symlink_to(folder / f"unit-{night}")
        again = copy_store(before, folder / "again.zarr")
        os.sync()
        costs[night].append(run(unit, again))
        shutil.rmtree(again)
    return [sorted(costs[night], key=lambda one: one.seconds)[ROUNDS // 2] for night in nights]


def row(what: str, view: bool, night: Night, early: Night) -> list[str]:
    """Of the table."""
    files = len(night.outcome["added"]), len(night.outcome["grown"]), night.outcome["unchanged"]
    figures = (
        f"{night.seconds:.1f}",
        f"{night.seconds / early.seconds:.2f}",
        f"{night.megabytes:.0f}",
    )
    return [what, "yes" if view else "no", *(f"{count:,}" for count in files), *figures]


def differences(nightly: Path, once: Path) -> list[str]:
    """The variables of the beats, and the tables, that are not the same."""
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
        play(folder := Path(name), stays, nights, leaver.subject)
        unit, store, once = (folder / one for one in ("unit", "nightly.zarr", "once.zarr"))
        replayed = {view: replay(folder, [EARLY_NIGHT, nights], view) for view in (True, False)}
        rows = [
            row(f"Night {number}", view, night, both[0])
            for view, both in replayed.items()
            for number, night in zip((EARLY_NIGHT, nights), both, strict=True)
        ]
        rows.append(row("Nothing new", True, run(unit, store), replayed[True][0]))
        rows.append(row("One run on the final archive", True, run(unit, once), replayed[True][0]))
        bsdtw_dask.withdraw(once, leaver.subject)
        names = ["Run", "View", "Files added", "Grown", "Unchanged", "Seconds"]
        print_table([*names, f"Over night {EARLY_NIGHT}", "Peak, MB"], rows)
        counts = bsdtw_dask.recordings(store).beats.values
        print(f"{len(counts):,} stays, {counts.sum():,} beats")
        if found := differences(store, once):
            raise click.ClickException(f"the nightly store and the single run differ in {found}")
        print("The nightly store equals the single run.")


if __name__ == "__main__":
    main()

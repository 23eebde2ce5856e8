"""Redo Table 2 of Ganeshapillai and Guttag (2011): beat timing under noise and corruption.

    python pipelines/wtw_table.py BIDMC_FOLDER ICU_ALARMS_FOLDER

An excerpt is the first five minutes of a record with ECG and a pulse. It counts as clean if `wtw`
and wfdb's XQRS find the same beats in it. As in the paper, each method's error is the mean
distance from the beats that it found in the clean excerpt to the closest in the corrupted one.

Transient corruption strikes all channels but one pulse, with a minute of each kind. As in the
paper, each channel has its own order; "all at once" is harder, with one order for all.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from wfdb.processing import xqrs_detect

import bsdtw_dask

Signal = NDArray[np.float64]
Channels = dict[str, Signal]
SECONDS, EDGE = 300, 2.0
PUBLISHED = {
    "20 dB, all channels": (12.87, 0.87),
    "10 dB, all channels": (188.11, 3.27),
    "0 dB, all channels": (303.48, 5.81),
    "20 dB, all but one": (12.87, 0.0097),
    "10 dB, all but one": (188.11, 0.0011),
    "0 dB, all but one": (303.48, 0.008),
    "transient": (387.32, 2.89),
}
# Each takes a minute with unit variance about its mean, and the time in seconds.
CORRUPTIONS: dict[str, Callable[[Signal, Signal], Signal]] = {
    "interruption": lambda x, t: np.zeros_like(x),
    "exponential damping": lambda x, t: x * np.exp(-t / 10),
    "overshoot and clipping": lambda x, t: np.clip(5 * x, x.min(), x.max()),
    "low frequency": lambda x, t: x + 3 * np.sin(2 * np.pi * 0.7 * t),
    "high frequency": lambda x, t: x + 3 * np.sin(2 * np.pi * 30 * t),
}


def by_wtw(channels: Channels, fs: float) -> Signal:
    """Beats from all channels."""
    return np.asarray(bsdtw_dask.detect(channels, fs, method="wtw").time)


def by_xqrs(channels: Channels, fs: float) -> Signal:
    """Beats from the first lead."""
    with np.errstate(all="ignore"):
        return np.asarray(xqrs_detect(next(iter(channels.values())), fs, verbose=False) / fs)


def distances(reference: Signal, found: Signal) -> Signal:
    """From each reference beat to the closest one found, in ms."""
    padded = np.concatenate([[0], found, [SECONDS]])
    after = np.searchsorted(padded, reference)
    return np.asarray(1000 * np.minimum(padded[after] - reference, reference - padded[after - 1]))


def inner(times: Signal) -> Signal:
    """Without the beats that the excerpt's ends cut."""
    return times[(times > EDGE) & (times < SECONDS - EDGE)]


def excerpts(folders: tuple[Path, ...]) -> Iterator[tuple[Channels, int, float]]:
    """One or two leads and the pulses that are clean throughout, how many leads, and the rate."""
    for header in sorted(file for folder in folders for file in folder.glob("*.hea")):
        record = xr.open_dataset(header, engine="bsdtw").sel(time=slice(0, SECONDS - 1e-6))
        whole = {str(n): v for n, v in record.items() if v.dims == ("time",) and v.notnull().all()}
        leads = sorted((n for n, v in whole.items() if v.signal == "ecg"), key=lambda n: n != "II")
        pulses = [
            name
            for name, v in whole.items()
            if v.signal in ("ppg", "abp") and bsdtw_dask.detect(v, v.fs, v.signal).usable > 0.95
        ]
        if leads and pulses and record.time[-1] > SECONDS - 1:
            channels = {name: whole[name].values for name in [*leads[:2], *pulses]}
            yield channels, len(leads[:2]), whole[leads[0]].fs


def with_noise(
    channels: Channels, decibels: int, spared: str, random: np.random.Generator
) -> Channels:
    """White noise on all channels but `spared`."""
    scale = 10 ** (-decibels / 20)
    return {
        name: x if name == spared else x + scale * x.std() * random.standard_normal(len(x))
        for name, x in channels.items()
    }


def with_transients(channels: Channels, fs: float, orders: dict[str, list[str]]) -> Channels:
    """A minute of each kind of corruption on some channels, each in its given order."""
    corrupted = {name: x.copy() for name, x in channels.items()}
    for name, kinds in orders.items():
        for minute, kind in zip(np.array_split(corrupted[name], len(kinds)), kinds, strict=True):
            mean, spread = minute.mean(), minute.std()
            times = np.arange(len(minute)) / fs
            minute[:] = mean + spread * CORRUPTIONS[kind]((minute - mean) / spread, times)
    return corrupted


def corrupt(
    channels: Channels, leads: int, fs: float, kinds: list[str], random: np.random.Generator
) -> dict[str, Channels]:
    """The excerpt under each condition."""
    names = list(channels)
    cases = {
        f"{decibels} dB, {label}": with_noise(channels, decibels, spared, random)
        for label, spared in (("all channels", ""), ("all but one", random.choice(names)))
        for decibels in (20, 10, 0)
    }
    names.remove(random.choice(names[leads:]))
    orders = {name: list(map(str, random.permutation(kinds))) for name in names}
    cases["transient"] = with_transients(channels, fs, orders)
    cases["transient, all at once"] = with_transients(channels, fs, dict.fromkeys(names, kinds))
    return cases


def measure(
    folders: tuple[Path, ...], most: int | None, draws: int
) -> tuple[dict[str, list[float]], int]:
    """The mean error of XQRS and of `wtw` under each condition, and the number of excerpts."""
    errors: dict[str, list[list[float]]] = defaultdict(lambda: [[], []])
    random, count = np.random.default_rng(0), 0
    for channels, leads, fs in excerpts(folders):
        clean = [by_xqrs(channels, fs), by_wtw(channels, fs)]
        if not all(
            len(inner(a)) and distances(inner(a), b).max() < 75 for a, b in (clean, clean[::-1])
        ):
            continue
        for _ in range(draws):
            kinds = list(map(str, random.permutation(list(CORRUPTIONS))))
            cases = corrupt(channels, leads, fs, kinds, random)
            for column, method in enumerate((by_xqrs, by_wtw)):
                reference = inner(clean[column])
                found = {
                    label: distances(reference, method(one, fs)) for label, one in cases.items()
                }
                for minute, kind in enumerate(kinds):
                    found[f"all at once: {kind}"] = found["transient, all at once"][
                        reference // 60 == minute
                    ]
                for label, error in found.items():
                    errors[label][column] += error.tolist()
        if (count := count + 1) == most:
            break
    return {label: [float(np.mean(e)) for e in pair] for label, pair in errors.items()}, count


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--excerpts", "most", type=int, help="Stop after this many clean excerpts.")
@click.option("--draws", default=5, show_default=True, help="Random corruptions of each excerpt.")
def main(folders: tuple[Path, ...], most: int | None, draws: int) -> None:
    """Print the table."""
    errors, count = measure(folders, most, draws)
    print(f"Mean error in ms over {count} clean excerpts\n")
    print("| Corruption | XQRS | wtw | Paper: QRS detector | Paper: WTW |\n|---|---|---|---|---|")
    for label, (peer, ours) in errors.items():
        published = " | ".join(map(str, PUBLISHED.get(label, ("", ""))))
        print(f"| {label} | {peer:.2f} | {ours:.2f} | {published} |")


if __name__ == "__main__":
    main()

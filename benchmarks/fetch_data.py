"""Fetch the test sets that PhysioNet serves, and prepare them as the tests expect.

docs/test-data.md says what the other sets are, and where they are published.
"""

import json
import shutil
import tempfile
import urllib.request
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np
import sleepecg
import wfdb
import wfdb.processing
from scipy import signal

from bsdtw_dask.analysis.scoring import pair

PHYSIONET = "https://physionet.org/files"
BIDMC, ALARMS, BEATS = "bidmc/1.0.0", "challenge-2015/1.0.0/training", "challenge-2014/1.0.0"
RECORDS = {
    "bidmc": " ".join(f"bidmc{number:02}" for number in range(1, 54, 3)),
    "multimodal": """1003 1020 1032 1069 1169 1354 1456 1565 1715 1807 1900 1998 2164 2209 2283 2384
    2552 2664 2733 2839 2886 3188 41081 41566 42511""",
    "paced": "1195 2277 2639",
    "sleep_abp": """101 102 106 107 108 109 113 114 117 118 121 122 129 132 133 141 143 144 145 148
    149 150 153 156 157 162 163 164 168 170 179 183 193 196 197 199""",
    # Our names for these are not the challenge's, so each is found by its `checksum_of`.
    "icu_alarms": """
    12=81d662a3 18=a1ba3b3c 25=419e2709 38=df85003c 56=4b47363e 69=f7690f83 80=98884d25
    97=3f0229e0 100=f4f27f1b 113=e6788277 135=7c700944 145=c484ff7f 148=5ea6333e 156=269706a4
    164=ec84f41b 188=eb845486 199=5d790c0d 210=4b811405 215=74781de0 226=697dbad8 233=4538ff6c
    243=c784d9c5 256=9906704f 266=6b5e6ddf 274=24c936ae 286=e35538bb 296=1542481f 305=a349bcb4
    317=128175d1 322=72fc5d28 332=744cc256 339=1ef75060 344=c8aa5a5f 362=a34b87d9 366=3e80bad8
    369=a844ec29 382=89fac100 395=8084105d 406=53c60142 417=ea00bb78 428=457ac7a1 432=818d3bcd
    445=fa2d3020 452=a6a81d36 473=3bffc986 484=d8d6c27e 496=95688937 499=26afb60e 507=ed62a9e4
    516=ace479e3 522=395f5a79 539=8e4913fa 545=2006ddd9 567=381d4987 577=766f21a2 581=11d43bff
    586=4eeba171 601=04eaf4a0 606=9834d8a1 620=e7358f49 626=2c52ce71 631=a4ac3fd1 638=7fa582e8
    659=ad75c964 674=8f7c813f 683=c42d6520 697=c6851ee1 702=1912dae3 710=cff82ee6 716=5ac772b6
    720=9c4affee 728=28cad16b 740=b0953400 744=9e159ba4""",
}
BEAT_SYMBOLS, PREMATURE_SYMBOLS = "NLRBAaJSVrFejnE/fQ?", "AaJSVr"
WINDOW_SECONDS, SAME_PEAK = 10.0, 0.15
References = Iterator[tuple[str, dict]]


class Server:
    """Downloads files into a temporary folder."""

    def __init__(self, url: str, scratch: Path) -> None:
        self._url, self._scratch = url.rstrip("/"), scratch

    def file(self, path: str) -> Path:
        """A local copy."""
        if not (local := self._scratch / path).exists():
            try:
                with urllib.request.urlopen(f"{self._url}/{path}", timeout=60) as answer:
                    content = answer.read()
            except OSError as error:
                raise click.ClickException(f"{self._url}/{path}: {error}; try again") from None
            local.parent.mkdir(parents=True, exist_ok=True)
            local.write_bytes(content)
        return local

    def record(self, path: str, *endings: str) -> str:
        """The local name of a WFDB record, once its header and these files are there."""
        for ending in ("hea", *endings):
            self.file(f"{path}.{ending}")
        return str(self._scratch / path)


def checksum_of(record: str) -> str:
    """A name for a record's samples, from the checksums in its header."""
    sums = [checksum % 2**16 for checksum in wfdb.rdheader(record).checksum]
    return f"{zlib.crc32(repr(sums).encode()):08x}"


def by_algorithm(record: str) -> dict:
    """The R peaks of sleepecg in lead II, less each window in which wfdb's XQRS disagrees."""
    read = wfdb.rdrecord(record)
    names = [name.strip(" ,") for name in read.sig_name]
    lead = np.nan_to_num(read.p_signal[:, names.index("II") if "II" in names else 0])
    peaks = sleepecg.detect_heartbeats(lead, read.fs) / read.fs
    others = wfdb.processing.xqrs_detect(lead, read.fs, verbose=False) / read.fs
    ours, theirs = pair(peaks, others, SAME_PEAK)
    seconds, lone = read.sig_len / read.fs, [*np.delete(peaks, ours), *np.delete(others, theirs)]
    windows = {*range(int(np.ceil(seconds / WINDOW_SECONDS)))}
    agreed = {*(peaks // WINDOW_SECONDS)} - {time // WINDOW_SECONDS for time in lone}
    exclude = [[WINDOW_SECONDS * k, WINDOW_SECONDS * (k + 1)] for k in sorted(windows - agreed)]
    return {"r_peaks": peaks.round(4).tolist(), "exclude": exclude, "seconds": seconds}


def labelled_beats(record: str) -> list[tuple[float, str]]:
    """The time and the symbol of each beat that the challenge's organisers marked."""
    marks, fs = wfdb.rdann(record, "atr"), wfdb.rdheader(record).fs
    pairs = zip((marks.sample / fs).round(4).tolist(), marks.symbol, strict=True)
    return [(time, symbol) for time, symbol in pairs if symbol in BEAT_SYMBOLS]


def bidmc(server: Server, names: list[str], folder: Path) -> References:
    """As published. The breaths are those of the set's first annotator."""
    for name in names:
        record = server.record(f"{BIDMC}/{name}", "dat", "breath")
        for ending in ("hea", "dat"):
            shutil.copy(f"{record}.{ending}", folder)
        marks, fs = wfdb.rdann(record, "breath"), wfdb.rdheader(record).fs
        breaths = marks.sample[np.array(marks.aux_note) == marks.aux_note[0]] / fs
        yield name, by_algorithm(record) | {"breaths": breaths.tolist()}


def hard_records(server: Server, names: list[str], folder: Path) -> References:
    """As published, with their annotation files."""
    for name in names:
        record = server.record(f"{BEATS}/set-p2/{name}", "dat", "atr")
        for ending in ("hea", "dat", "atr"):
            shutil.copy(f"{record}.{ending}", folder)
        header, times = wfdb.rdheader(record), [time for time, _ in labelled_beats(record)]
        yield name, {"beats": times, "exclude": [], "seconds": header.sig_len / header.fs}


def sleep_abp(server: Server, names: list[str], folder: Path) -> References:
    """The pressure alone, at 125 Hz. Records whose pressure has one gain count as one patient's."""
    for name in names:
        record = server.record(f"{BEATS}/set-p/{name}", "dat", "atr")
        read, beats = wfdb.rdrecord(record, channel_names=["BP"]), labelled_beats(record)
        samples = signal.resample_poly(read.p_signal, 125, round(read.fs), padtype="line")
        coding = {"fmt": ["16"], "adc_gain": [8], "baseline": [0], "write_dir": str(folder)}
        wfdb.wrsamp(f"p{name}", 125, ["mmHg"], ["ABP"], samples, **coding)
        about = {"seconds": len(samples) / 125, "subject": f"gain{read.adc_gain[0]:.3f}"}
        about["premature"] = [beat for beat in beats if beat[1] in PREMATURE_SYMBOLS]
        yield f"p{name}", {"r_peaks": [time for time, _ in beats], "exclude": []} | about


def icu_alarms(server: Server, names: list[str], folder: Path) -> References:
    """As published, under our names and without the header's comments on the alarm."""
    published = server.file(f"{ALARMS}/RECORDS").read_text().split()
    with ThreadPoolExecutor(8) as pool:
        headers = pool.map(server.record, (f"{ALARMS}/{one}" for one in published))
        theirs = dict(zip(map(checksum_of, headers), published, strict=True))
    for name, checksum in (one.split("=") for one in names):
        if checksum not in theirs:
            raise click.ClickException(f"no published record has the samples of our {name}")
        record = server.record(f"{ALARMS}/{theirs[checksum]}", "mat")
        lines = Path(f"{record}.hea").read_text().replace(theirs[checksum], name).splitlines()
        (folder / f"{name}.hea").write_text("".join(f"{s}\n" for s in lines if s[:1] != "#"))
        shutil.copy(f"{record}.mat", folder / f"{name}.mat")
        yield name, by_algorithm(record)


SETS: dict[str, Callable[[Server, list[str], Path], References]] = {
    "bidmc": bidmc,
    "multimodal": hard_records,
    "paced": hard_records,
    "sleep_abp": sleep_abp,
    "icu_alarms": icu_alarms,
}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(file_okay=False, path_type=Path))
@click.argument("sets", nargs=-1, type=click.Choice(list(SETS)))
@click.option("--url", default=PHYSIONET, show_default=True, help="PhysioNet, or a mirror of it.")
def main(data: Path, sets: tuple[str, ...], url: str) -> None:
    """A set appears only once it is whole, and one that is there is left alone."""
    (data / "reference").mkdir(parents=True, exist_ok=True)
    for name in (name for name in sets or SETS if not (data / name).exists()):
        with tempfile.TemporaryDirectory(prefix=".", dir=data) as scratch:
            (folder := Path(scratch, "prepared")).mkdir()
            references = dict(SETS[name](Server(url, Path(scratch)), RECORDS[name].split(), folder))
            (data / "reference" / f"{name}.json").write_text(json.dumps(references))
            folder.rename(data / name)
        click.echo(f"{name}: {len(references)} records")


if __name__ == "__main__":
    main()

"""Reference annotations: CapnoBase's labels, WFDB annotation files, or a table."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.names import ANNOTATION_TYPES, R_PEAK
from bsdtw_dask.readers.formats.registry import errors_naming
from bsdtw_dask.readers.formats.wfdb_header import read_header
from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.study.spreadsheets import Sheet, numbers, read_sheet

_NAMING = ("recording", "subject")
_BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")


@dataclass
class Annotations:
    """Sorted times in seconds, by what they mark."""

    marks: dict[str, Samples] = field(default_factory=dict)
    excluded: Samples = field(default_factory=lambda: np.empty((0, 2)))
    """Rows of (start, stop) in which nothing is scored."""
    excluded_ecg: Samples = field(default_factory=lambda: np.empty((0, 2)))
    """More such rows, which apply to the R peaks alone."""


def from_table(file: Sheet, needs_names: bool) -> tuple[str, dict[str, dict[str, Annotations]]]:
    """Read a table with a column for each type of mark.

    Returns the column that names its rows, if any, and the marks by that name and by channel.
    """
    rows = read_sheet(file, _NAMING if needs_names else None, [*_NAMING, "channel"])
    label = next((name for name in _NAMING if any(name in row for row in rows)), "")
    if not rows or not set(ANNOTATION_TYPES) & set().union(*rows):
        raise InputError(
            f"{file}: it holds no marks; add a column of seconds: {', '.join(ANNOTATION_TYPES)}"
        )
    columns = {
        n: np.array(numbers(file, rows, n))
        for n in (*ANNOTATION_TYPES, "exclude_start", "exclude_stop")
    }
    members = defaultdict(list)
    for index, row in enumerate(rows):
        members[row.get(label, ""), row.get("channel", "").casefold()].append(index)
    found: dict[str, dict[str, Annotations]] = {}
    for (recording, channel), indices in members.items():
        marks = {name: np.unique(columns[name][indices]) for name in ANNOTATION_TYPES}
        marks = {name: times[np.isfinite(times)] for name, times in marks.items()}
        spans = np.column_stack([columns["exclude_start"], columns["exclude_stop"]])[indices]
        found.setdefault(recording, {})[channel] = Annotations(
            {name: times for name, times in marks.items() if len(times)},
            spans[~np.isnan(spans).any(axis=1)],
        )
    return label, found


def of_channel(channels: dict[str, Annotations], channel: str) -> Annotations | None:
    """Its own marks of each type, or else those that name no channel, or else any R peaks."""
    parts = [channels[name] for name in dict.fromkeys(["", channel.casefold()]) if name in channels]
    heartbeats = [one.marks[R_PEAK] for one in channels.values() if R_PEAK in one.marks]
    marks = {R_PEAK: heartbeats[-1]} if heartbeats else {}
    for one in parts:
        marks |= one.marks
    excluded = np.vstack([np.empty((0, 2)), *(one.excluded for one in parts)])
    return Annotations(marks, excluded) if marks else None


def from_source(source: Location, annotator: str, mark: str) -> Annotations | None:
    """The labels in a CapnoBase file, or in the annotation file of a WFDB record; None if none."""
    if source.name.lower().endswith(".mat"):
        return _capnobase(source) if source.exists() else None
    file = source.parent / f"{source.name.rpartition('.')[0]}.{annotator}"
    return _wfdb(file, source, mark) if file.exists() else None


def _capnobase(file: Location) -> Annotations | None:
    from bsdtw_dask.readers.formats.matlab import open_arrays

    with errors_naming(file), open_arrays(file) as arrays:

        def seconds(signal: str, label: str) -> Samples:
            samples = np.ravel(arrays.get(f"labels/{signal}/{label}/x", [])).astype(np.float64)
            return (samples - 1) / np.ravel(arrays.get(f"param/samplingrate/{signal}", 1))[0]

        marks = {"systolic_peak": seconds("pleth", "peak"), R_PEAK: seconds("ecg", "peak")}
        marks = {name: np.sort(times) for name, times in marks.items() if len(times)}
        spans = [seconds(signal, "artif").reshape(-1, 2) for signal in ("pleth", "ecg")]
    return Annotations(marks, *spans) if marks else None


def _wfdb(file: Location, header: Location, mark: str) -> Annotations:
    import wfdb

    with errors_naming(file), scratch_folder() as folder:
        (folder / "record.ann").write_bytes(file.read())
        content = wfdb.rdann(str(folder / "record"), "ann")
        fs = content.fs or read_header(header).fs
        beats = [symbol in _BEAT_SYMBOLS for symbol in content.symbol]
        return Annotations({mark: np.unique(content.sample[beats]) / fs})

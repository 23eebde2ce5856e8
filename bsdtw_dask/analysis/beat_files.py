"""The beats of each channel as a file for other tools: WFDB annotations, or intervals."""

import io
import re
import string
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bsdtw_dask.analysis.deidentifying.keys import PSEUDONYM
from bsdtw_dask.analysis.output_files import check_overwrite, write_csv
from bsdtw_dask.analysis.series_ranges import SeriesRange, range_batches, read_ranges, series_ranges
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ARTEFACTS, USABLE_QUALITY
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arrow import ArrowTable
from bsdtw_dask.tables.labels import CHANNEL_LABELS
from bsdtw_dask.tables.table import LazyTable

INDEX = "index.csv"
LONGEST_NAME = 80


class Job(NamedTuple):
    """One file to write."""

    span: SeriesRange
    file: Location
    fs: float
    private: bool


def export_files(
    results: Results,
    beats: LazyTable,
    folder: Location,
    kind: str,
    overwrite: bool,
    keep_doubtful: bool,
    is_deidentified: bool,
) -> int:
    """Write the files and their index, and return how many beats or intervals they hold.

    Of the table `beats`, it takes the series and what they are called.
    """
    spans = [span for span in series_ranges(results, beats.series) if span.stop > span.first]
    listed = spans
    if is_deidentified:  # the store's order is that of the true names
        listed = sorted(spans, key=lambda span: beats.of_series["recording"][span.series])
    names, there = _file_names(beats.of_series, listed, kind), set(folder.children())
    ours = {INDEX, *names.values()}
    if is_deidentified and not all(map(PSEUDONYM.match, there - {INDEX})):
        raise InputError(f"{folder}: it holds files that are not de-identified; choose another")
    for name in there & ours:
        check_overwrite(folder / name, overwrite)
    # The folder decides who reads the files, unless it holds others, and so was not made for them.
    private = ours if there - ours else there
    folder.make_private_folder()

    def job(span: SeriesRange) -> Job:
        name = names[span.series]
        return Job(span, folder / name, float(results["fs"][span.series]), name in private)

    batches = [list(map(job, batch)) for batch in range_batches(spans, 2**16)]
    write = partial(_write, results.columns, kind, keep_doubtful)
    rows = sum(execution.run("Exporting", write, batches))
    (folder / INDEX).write(_index(beats, names), flush=True, private=INDEX in private)
    return rows


def _index(beats: LazyTable, names: dict[int, str]) -> bytes:
    """CSV that says whose each file is."""
    cells, series = ArrowTable(beats).of_series, pa.array(names, pa.int64())
    labels = {name: cells[name].take(series) for name in (*CHANNEL_LABELS, *beats.metadata)}
    if "file" in labels:
        labels["metadata_file"] = labels.pop("file")
    index = pa.table({"file": pa.array(names.values(), pa.string())} | labels)
    content = io.BytesIO()
    write_csv(content, index.schema, index.to_batches())
    return content.getvalue()


def _file_names(labels: Columns, spans: list[SeriesRange], kind: str) -> dict[int, str]:
    """WFDB allows few characters, and only letters in an annotator's name."""
    names, records, taken = {}, dict[str, str](), set[str]()

    def free(name: str, marks: str) -> str:
        while name.lower() in taken:
            name += marks[len(taken) % len(marks)]
        taken.add(name.lower())
        return name

    for span in spans:
        recording, channel = (str(labels[n][span.series]) for n in ("recording", "channel"))
        if recording not in records:
            records[recording] = free(
                re.sub(r"[^\w-]", "_", recording, flags=re.A)[:LONGEST_NAME], string.digits
            )
        fused = labels["signal"][span.series] == "multi"
        annotator = "" if fused else re.sub("[^a-z]", "", channel.lower())[:16]
        annotator = "beats" if annotator in ("", "hea", "dat", "mat", "csv") else annotator
        name = free(f"{records[recording]}.{annotator}", string.ascii_lowercase)
        names[span.series] = name if kind == "wfdb" else f"{name}.txt"
    return names


def _write(columns: list[str], kind: str, keep_doubtful: bool, jobs: list[Job]) -> int:
    names = [n for n in ("time", "ibi", "quality", "artefact", "premature") if n in columns]
    tables, rows = read_ranges(names, [job.span for job in jobs]), 0
    for job, beats in zip(jobs, tables, strict=True):
        content, count = (
            _annotations(beats, job.fs) if kind == "wfdb" else _intervals(beats, keep_doubtful)
        )
        job.file.write(content, private=job.private)
        rows += count
    return rows


def _annotations(beats: Columns, fs: float) -> tuple[bytes, int]:
    """N is a usable beat, Q a premature one, and | one that is not usable, with the reason."""
    import wfdb

    usable, nothing = beats["quality"] >= USABLE_QUALITY, np.zeros(len(beats["time"]), np.uint8)
    symbols = np.select([~usable, beats.get("premature", nothing) > 0], ["|", "Q"], "N").tolist()
    notes = np.array(ARTEFACTS)[beats.get("artefact", nothing)].tolist()
    samples = np.rint(beats["time"] * fs).astype(np.int64).clip(0)
    with scratch_folder() as scratch:
        wfdb.wrann("a", "b", samples, symbols, aux_note=notes, fs=fs, write_dir=str(scratch))
        return (scratch / "a.b").read_bytes(), len(samples)


def _intervals(beats: Columns, keep_doubtful: bool) -> tuple[bytes, int]:
    """The time at which each usable interval ends, and its length, both in seconds."""
    usable = ~np.isnan(beats["ibi"]) if keep_doubtful else usable_intervals(beats)
    lines = map("{:.4f}\t{:.4f}\n".format, beats["time"][usable], beats["ibi"][usable])
    return "".join(lines).encode(), int(usable.sum())

"""MAT files, old and version 7.3, and CapnoBase's and LabChart's layouts within them."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.io

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.arrays.model import flatten, tree_of
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.formats.hdf5 import nested
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    BLOCK,
    Blocks,
    Recording,
    Waveform,
    blocks_of,
    check_size,
    local_copy,
)
from bsdtw_dask.readers.tables.decoding import SAMPLE_BYTES, open_text
from bsdtw_dask.readers.tables.scaling import Scaling
from bsdtw_dask.readers.timing.dates import parse_moment
from bsdtw_dask.storage.signals.coding import Coding

_CAPNOBASE_METADATA = {
    "age": "meta/subject/age",
    "sex": "meta/subject/gender",
    "weight": "meta/subject/weight",
    "ventilation": "meta/treatment/ventilation",
}


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a file."""
    with open_arrays(file) as arrays:
        if "signal/pleth/y" in arrays and "param/samplingrate/pleth" in arrays:
            yield _capnobase(arrays)
        elif options.sidecars and "val" in arrays:
            yield _physiobank(arrays["val"], options.sidecars[-1])
        else:
            arrays = _split_labchart(arrays) if "datastart" in arrays else arrays
            yield from read_arrays(tree_of(arrays), options)


@contextmanager
def open_arrays(file: Location) -> Iterator[dict[str, Any]]:
    """Every array that is not empty, by its path through the structs. Version 7.3 stays on disk."""
    with local_copy(file) as path:
        if h5py.is_hdf5(path):
            with h5py.File(path) as content:
                yield flatten(nested(content))
        else:
            content = scipy.io.loadmat(path, appendmat=False, simplify_cells=True)
            yield flatten({name: one for name, one in content.items() if name[:2] != "__"})


def _physiobank(counts: Any, info: Location) -> Recording:
    """PhysioBank ATM's export: a row of counts for each signal that the `.info` file lists."""
    with open_text(info) as stream:
        text = stream.read(SAMPLE_BYTES)
    rate = re.search(r"Sampling frequency: *(\d+\.?\d*) *Hz", text)
    rows = re.findall(r"(?m)^\d+\t([^\t]*)\t(-?[\d.e+-]+)\t(-?\d+)\t?(.*)$", text)
    counts = np.atleast_2d(counts)
    if not rate or len(rows) != len(counts) or not all(float(row[1]) for row in rows):
        raise InputError(f"{info.name} does not describe its {len(counts)} rows; export both again")
    scalings = [
        Scaling(Coding(float(base), gain=float(gain)), (-32768,)) for _, gain, base, _ in rows
    ]
    evidence = dict.fromkeys(("fs", "units", "scale"), info.name)
    waveforms = [
        Waveform(name, float(rate[1]), units, scaling.coding, evidence=evidence)
        for (name, *_, units), scaling in zip(rows, scalings, strict=True)
    ]

    def blocks(chosen: Sequence[int]) -> Blocks:
        for index in chosen:
            for first in range(0, counts.shape[1], BLOCK):
                yield index, scalings[index](counts[index, first : first + BLOCK])

    start = re.search(r"Start: *\[([\d:.]+) (\d+/\d+/\d{4})\]", text)
    moment = parse_moment(f"{start[2]} {start[1]}", dayfirst=True) if start else None
    return Recording(waveforms, blocks, moment.isoformat() if moment else "")


def _split_labchart(arrays: dict[str, Any]) -> dict[str, Any]:
    """LabChart lays each block of each channel end to end in `data`, and lists where they are."""
    titles = [title.strip() for title in np.ravel(arrays["titles"]).tolist()]
    data, units = np.ravel(arrays["data"]), np.ravel(arrays.get("unittext", [""])).tolist()

    def table(name: str, default: float) -> Any:
        values = np.asarray(arrays.get(name, np.full(np.shape(arrays["datastart"]), default)))
        turned = isinstance(arrays["datastart"], h5py.Dataset)
        return (values.T if turned else values).reshape(len(titles), -1)

    starts, stops, rates = (table(name, 0) for name in ("datastart", "dataend", "samplerate"))
    scales = table("scaleunits", 1)
    offsets = table("scaleoffset", 0)
    which = table("unittextmap", 1)
    blocks = [
        {
            title: {
                "data": (data[int(starts[at]) - 1 : int(stops[at])] + offsets[at]) * scales[at],
                "fs": rates[at],
                "label": title,
                "units": units[int(which[at]) - 1],
            }
            for channel, title in enumerate(titles)
            for at in [(channel, block)]
            if starts[at] > 0
        }
        for block in range(starts.shape[1])
    ]
    return flatten(blocks)


def _capnobase(arrays: dict[str, Any]) -> Recording:
    names = [name.split("/")[1] for name in arrays if name.startswith("signal/")]
    names = [name for name in names if f"param/samplingrate/{name}" in arrays]
    vectors = [np.ravel(arrays[f"signal/{name}/y"]) for name in names]
    rates = [float(np.asarray(arrays[f"param/samplingrate/{n}"]).item()) for n in names]
    waveforms = [Waveform(name, rate) for name, rate in zip(names, rates, strict=True)]
    for vector, waveform in zip(vectors, waveforms, strict=True):
        check_size(len(vector), waveform.fs)

    blocks = partial(blocks_of, vectors)
    metadata = {
        key: _as_text(arrays[name]) for key, name in _CAPNOBASE_METADATA.items() if name in arrays
    }
    return Recording(
        waveforms, blocks, metadata={key: text for key, text in metadata.items() if text}
    )


def _as_text(array: Any) -> str:
    values = np.asarray(array).ravel().tolist()
    if array.dtype.kind == "U":
        return "".join(values).strip()
    return "" if math.isnan(values[0]) else f"{values[0]:g}"

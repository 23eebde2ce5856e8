"""MAT files, old and version 7.3, and CapnoBase's and LabChart's layouts within them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
import scipy.io

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import CHANNELS
from bsdtw_dask.readers.arrays.model import ATTRIBUTE, flatten, tree_of
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.formats.hdf5 import nested
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy, shifted
from bsdtw_dask.readers.tables.decoding import SAMPLE_BYTES, open_text
from bsdtw_dask.readers.timing.dates import MATLAB, from_serial_day, parse_moment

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
            arrays = _capnobase(arrays)
        elif options.sidecars and "val" in arrays:
            arrays = _physiobank(arrays["val"], options.sidecars[-1])
            options = replace(options, stated=options.stated | {"rows": CHANNELS})
        elif "datastart" in arrays:
            arrays = _split_labchart(arrays)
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


def _physiobank(counts: Any, info: Location) -> dict[str, Any]:
    """PhysioBank ATM's export: a row of counts for each signal that the `.info` file lists."""
    with open_text(info) as stream:
        text = stream.read(SAMPLE_BYTES)
    rate = re.search(r"Sampling frequency: *(\d+\.?\d*) *Hz", text)
    rows = re.findall(r"(?m)^\d+\t([^\t]*)\t(-?[\d.e+-]+)\t(-?\d+)\t?(.*)$", text)
    counts = np.atleast_2d(counts)
    if not rate or len(rows) != len(counts) or not all(float(row[1]) for row in rows):
        raise InputError(f"{info.name} does not describe its {len(counts)} rows; export both again")
    start = re.search(r"Start: *\[([\d:.]+) (\d+/\d+/\d{4})\]", text)
    moment = parse_moment(f"{start[2]} {start[1]}", "dmy") if start else ""
    names, gains, bases, units = map(list, zip(*rows, strict=True))
    about = {"labels": names, "units": units, "fs": float(rate[1]), "missing": -32768}
    about |= {"gain": np.array(gains, float), "baseline": np.array(bases, float)}
    return flatten({"val": counts, "start": moment} | about)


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
    leads = table("firstsampleoffset", 0)  # the samples by which a channel precedes its block
    blocktimes = np.ravel(arrays.get("blocktimes", np.zeros(starts.shape[1])))
    days = [from_serial_day(day, MATLAB) for day in blocktimes.tolist()]
    blocks = [
        {
            title: {
                "data": (data[int(starts[at]) - 1 : int(stops[at])] + offsets[at]) * scales[at],
                "fs": rates[at],
                "label": title,
                "units": units[int(which[at]) - 1] if which[at] > 0 else "",
                "start": shifted(days[block], -leads[at] / rates[at]),
            }
            for channel, title in enumerate(titles)
            for at in [(channel, block)]
            if starts[at] > 0
        }
        for block in range(starts.shape[1])
    ]
    return flatten(blocks)


def _capnobase(arrays: dict[str, Any]) -> dict[str, Any]:
    """Its signals with their rates, without the labels and the reference rates beside them."""
    tree = {key: arrays.get(path, {}) for key, path in _CAPNOBASE_METADATA.items()}
    for name in (path.split("/")[1] for path in arrays if path.startswith("signal/")):
        if (rate := arrays.get(f"param/samplingrate/{name}")) is not None:
            tree |= {name: arrays[f"signal/{name}/y"], f"{name}/{ATTRIBUTE}fs": rate}
    return flatten(tree)

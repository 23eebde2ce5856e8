"""HDF5 files whose signals come in blocks: ICM+'s, and BedMaster's as PreVent converts them."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import BLOCK, Recording, check_size, from_unix, unix_unit
from bsdtw_dask.readers.tables.assembly import Block, assemble
from bsdtw_dask.readers.tables.scaling import Scaling, likeliest, scaling_of
from bsdtw_dask.storage.signals.coding import Coding

ICM_FIELDS = {"startidx", "starttime", "length", "frequency"}
ICM_MISSING = -99999.0
READINGS = "Readings Per Sample"
MAX_BLOCKS = 10**7


def has_blocks(file: Any) -> bool:
    """Whether an open file has one of these layouts."""
    return any(
        _icm_index(*one) is not None or _is_prevent(one[0][one[1]]) for one in _members(file)
    )


def read_blocks(file: Any, options: ReadOptions) -> Iterator[Recording]:
    """The one recording of such a file."""
    notices, found = list[str](), {"time": "the stamp of its first block"}

    def blocks() -> Iterator[Block]:
        for group, name in _members(file):
            if (index := _icm_index(group, name)) is not None:
                yield from _icm_blocks(name, group[name], index, notices)
            elif _is_prevent(group[name]):
                found["scale"] = "the attribute Scale"
                yield from _prevent_blocks(name, group[name], notices)

    return assemble(
        blocks(), lambda s: from_unix(s) if unix_unit(s) else "", options, notices, found
    )


def _members(file: Any) -> Iterator[tuple[Any, str]]:
    """Each group at the top, with the name of each of its members."""
    groups = (file[name] for name in _own(file) if isinstance(file[name], h5py.Group))
    return ((group, name) for group in groups for name in _own(group))


def _own(group: Any) -> list[str]:
    """Nothing that lies in another file is followed."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    datasets = {name: group[name] for name in names if isinstance(group[name], h5py.Dataset)}
    return [
        n
        for n in names
        if n not in datasets or not (datasets[n].external or datasets[n].is_virtual)
    ]


def _icm_index(group: Any, name: str) -> Any:
    """It is an attribute of the signal or, in older files, an array beside it."""
    if not isinstance(signal := group[name], h5py.Dataset) or signal.dtype.kind not in "iuf":
        return None
    beside = f"{name}.index" in group and f"{name}.index" in _own(group)
    index = group[f"{name}.index"] if beside else signal.attrs.get("index")
    fields = getattr(getattr(index, "dtype", None), "names", None) or ()
    return index if {*fields} >= ICM_FIELDS and index.size <= MAX_BLOCKS else None


def _icm_blocks(name: str, signal: Any, index: Any, notices: list[str]) -> Iterator[Block]:
    units = _text(signal.attrs.get("units", ""))
    scaling = scaling_of(name, units, signal.attrs, lambda: signal[:BLOCK], notices)
    stated = signal.file.attrs.get("invalidValue", ICM_MISSING)
    missing = scaling.missing or (float(_text(stated)),)
    for row in index[()].reshape(-1):
        first, stop, fs = (
            int(row["startidx"]),
            int(row["startidx"] + row["length"]),
            float(row["frequency"]),
        )
        if not 0 <= first <= stop <= len(signal):
            raise InputError(f"the index of {name} lists samples that it lacks; export it again")
        check_size(stop - first, fs)
        start = float(row["starttime"]) * (unix_unit(float(row["starttime"])) or 1e-6)
        for at in range(first, stop, BLOCK):
            samples = Scaling(missing=missing)(signal[at : min(at + BLOCK, stop)].reshape(-1))
            yield Block((), name, start + (at - first) / fs, samples, fs, units, scaling.coding)


def _is_prevent(node: Any) -> bool:
    if not isinstance(node, h5py.Group) or not {"data", "time"} <= {*_own(node)}:
        return False
    return READINGS in node.attrs or READINGS in node["data"].attrs


def _prevent_blocks(name: str, group: Any, notices: list[str]) -> Iterator[Block]:
    """`Scale` is a power of ten from layout 4.1 on. Before that it is the divisor itself."""
    data, times = group["data"], group["time"]
    about = {**group.attrs, **data.attrs}
    count, units = int(_text(about[READINGS])), _text(about.get("Unit of Measure", ""))
    if count < 1 or len(times) * count != len(data):
        raise InputError(
            f"{name} has {len(data)} samples for {len(times)} stamps; convert it again"
        )
    fs = 1000 * count / float(_text(about["Sample Period (ms)"])) if count > 1 else None
    check_size(len(data), fs or 0.5)
    scale = float(_text(about.get("Scale", 0)))
    is_power = _text(group.file.attrs.get("Layout Version", "4.1")) >= "4.1" and abs(scale) < 10
    gains = [10**scale, scale] if is_power else [scale, 10 ** min(scale, 9)]
    stated = Scaling(
        None, (float(_text(about.get("Missing Value Marker", -32768))),), f"Scale = {scale:g}"
    )
    codings = [Coding(gain=gain) for gain in gains if gain]

    def column(array: Any, first: int, stop: int) -> Any:
        return array[first:stop].reshape(min(stop, len(array)) - first, -1)[:, 0]

    coding = likeliest(name, units, stated, codings, lambda: column(data, 0, BLOCK), notices).coding
    table = None
    if _text(times.attrs.get("Time Source", "raw")) != "raw":
        if "Events" not in _own(group.file) or "Global_Times" not in _own(group.file["Events"]):
            raise InputError(f"the times of {name} are indices, with no table; convert it again")
        table = group.file["Events/Global_Times"][()].reshape(-1)
    for first in range(0, len(times), step := BLOCK // count + 1):
        stamps = column(times, first, first + step)
        rows = stated(column(data, first * count, (first + step) * count)).reshape(-1, count)
        for stamp, samples in zip(stamps if table is None else table[stamps], rows, strict=True):
            yield Block((), name, stamp / 1000, samples, fs, units, coding)


def _text(value: Any) -> str:
    item = next(iter(np.ravel(value).tolist()), "")
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)

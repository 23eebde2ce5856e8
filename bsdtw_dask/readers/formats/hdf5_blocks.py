"""HDF5 files whose signals come in blocks: ICM+'s, and BedMaster's as PreVent converts them."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.arrays.model import as_text
from bsdtw_dask.readers.formats.bedmaster_xml import HIGHEST_MARKER, calibration
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import BLOCK, Recording, check_size, from_unix, unix_unit
from bsdtw_dask.readers.tables.assembly import Block, assemble
from bsdtw_dask.readers.tables.scaling import Scaling, scaling_of, unsettled
from bsdtw_dask.storage.signals.coding import Coding

ICM_FIELDS = {"startidx", "starttime", "length", "frequency"}
ICM_MISSING = -99999.0
READINGS = "Readings Per Sample"
MAX_BLOCKS = 10**7


def has_blocks(file: Any) -> bool:
    """Whether an open file has one of these layouts."""
    members = _members(file)
    return any(_icm_index(g, name) is not None or _is_prevent(g[name]) for g, name in members)


def read_blocks(file: Any, options: ReadOptions) -> Iterator[Recording]:
    """The one recording of such a file."""
    notices, found = list[str](), {"time": "the stamp of its first block"}

    def blocks() -> Iterator[Block]:
        for group, name in _members(file):
            if (index := _icm_index(group, name)) is not None:
                yield from _icm_blocks(name, group[name], index, notices)
            elif _is_prevent(group[name]):
                found["scale"] = "the attributes Scale and Cal"
                yield from _prevent_blocks(name, group[name], notices)

    def clock(seconds: float) -> str:
        """PreVent can shift its stamps to the wall clock, and then names that zone."""
        zone = "+00:00" if "Collection Timezone" in file.attrs else ""
        return from_unix(seconds).removesuffix(zone) if unix_unit(seconds) else ""

    return assemble(blocks(), clock, options, notices, found)


def _members(file: Any) -> Iterator[tuple[Any, str]]:
    """Each group at the top, with the name of each of its members."""
    groups = (file[name] for name in members_here(file) if isinstance(file[name], h5py.Group))
    return ((group, name) for group in groups for name in members_here(group))


def members_here(group: Any) -> list[str]:
    """The names in a group, but for those whose content lies in another file."""
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [name for name in names if not _lies_elsewhere(group[name])]


def _lies_elsewhere(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and bool(node.external or node.is_virtual)


def _icm_index(group: Any, name: str) -> Any:
    """It is an attribute of the signal or, in older files, an array beside it."""
    if not isinstance(signal := group[name], h5py.Dataset) or signal.dtype.kind not in "iuf":
        return None
    beside = f"{name}.index" in group and f"{name}.index" in members_here(group)
    index = group[f"{name}.index"] if beside else signal.attrs.get("index")
    fields = getattr(getattr(index, "dtype", None), "names", None) or ()
    return index if {*fields} >= ICM_FIELDS and index.size <= MAX_BLOCKS else None


def _icm_blocks(name: str, signal: Any, index: Any, notices: list[str]) -> Iterator[Block]:
    scaling = scaling_of(name, signal.attrs, lambda: signal[:BLOCK], notices)
    units = scaling.units_of(_text(signal.attrs.get("units", "")))
    stated = signal.file.attrs.get("invalidValue", ICM_MISSING)
    missing = scaling.missing or (float(_text(stated)),)
    for row in index[()].reshape(-1):
        first, fs = int(row["startidx"]), float(row["frequency"])
        stop = first + int(row["length"])
        if not 0 <= first <= stop <= len(signal):
            raise InputError(f"the index of {name} lists samples that it lacks; export it again")
        check_size(stop - first, fs)
        start = float(row["starttime"]) * (unix_unit(float(row["starttime"])) or 1e-6)
        for at in range(first, stop, BLOCK):
            samples = Scaling(missing=missing)(signal[at : min(at + BLOCK, stop)].reshape(-1))
            yield Block((), name, start + (at - first) / fs, samples, fs, units, scaling.as_coding)


def _is_prevent(node: Any) -> bool:
    if not isinstance(node, h5py.Group) or not {"data", "time"} <= {*members_here(node)}:
        return False
    return READINGS in node.attrs or READINGS in node["data"].attrs


def _prevent_blocks(name: str, group: Any, notices: list[str]) -> Iterator[Block]:
    data, times = group["data"], group["time"]
    about = {**group.attrs, **data.attrs}
    count, units = int(_text(about[READINGS])), _text(about.get("Unit of Measure", ""))
    if count < 1 or len(times) * count != len(data):
        raise InputError(
            f"{name} has {len(data)} samples for {len(times)} stamps; convert it again"
        )
    fs = 1000 * count / float(_text(about["Sample Period (ms)"])) if count > 1 else None
    check_size(len(data), fs or 0.5)
    scaling = _prevent_scaling(about, group.file.attrs, fs is not None)
    notices += unsettled(name, [] if scaling.is_settled else ["Scale, with no Cal or no layout"])
    markers = float(_text(about.get("Missing Value Marker", -32768))), HIGHEST_MARKER

    def column(array: Any, first: int, stop: int) -> Any:
        return array[first:stop].reshape(min(stop, len(array)) - first, -1)[:, 0]

    table = None
    if "index" in _text(times.attrs.get("Columns")) + _text(times.attrs.get("Time Source")):
        if ("/Events", "Global_Times") not in ((g.name, n) for g, n in _members(group.file)):
            raise InputError(f"the times of {name} are indices, with no table; convert it again")
        table = np.unique(group.file["Events/Global_Times"])  # an index counts each time once
    for first in range(0, len(times), step := BLOCK // count + 1):
        stamps = column(times, first, first + step)
        rows = Scaling(missing=markers)(column(data, first * count, (first + step) * count))
        stamps = stamps if table is None else table[stamps]
        for stamp, samples in zip(stamps, rows.reshape(-1, count), strict=True):
            yield Block(
                (), name, stamp / 1000, samples, fs, scaling.units_of(units), scaling.coding
            )


def _prevent_scaling(about: Any, file: Any, is_waveform: bool) -> Scaling:
    """`Scale` undoes only PreVent's own rounding. A monitor's counts then still need their `Cal`.

    It is a power of ten from layout 4 on, and before that the divisor itself.
    """
    scale, layout = float(_text(about.get("Scale", 0))), _text(file.get("Layout Version"))
    is_power = int(layout.partition(".")[0]) >= 4 if layout else scale < 10
    gain = (10**scale if is_power else scale) or 1.0
    if cal := calibration(_text(about.get("Cal"))):
        return Scaling(Coding(cal.baseline * gain, cal.scale, cal.gain * gain))
    are_counts = is_waveform and gain == 1 and _text(file.get("Source Reader")).startswith("STP")
    return Scaling(Coding(gain=gain), is_settled=not are_counts and (bool(layout) or scale != 1))


def _text(value: Any) -> str:
    return as_text(next(iter(np.ravel(value)), ""))

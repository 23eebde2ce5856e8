"""Which reader takes which file, and what happens to every file on the way in."""

import importlib
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from bsdtw_dask import plugins
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.archives import members_of
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.io.remote import UnreachableError
from bsdtw_dask.names import CHANNEL_JOINER
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    MAX_WAVEFORMS,
    PLUGIN_ADVICE,
    Numeric,
    Recording,
    Waveform,
    check_size,
)

Signal = TypeVar("Signal", Waveform, Numeric)
READERS = {
    ".hea": "wfdb_record",
    ".edf": "edf",
    ".bdf": "edf",
    ".vital": "vital",
    ".mat": "matlab",
    ".npy": "numpy_file",
    ".npz": "numpy_file",
    ".parquet": "parquet",
    ".zarr": "zarr_netcdf",
    ".nc": "zarr_netcdf",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".acq": "biopac",
    ".avro": "avro",
    ".zip": "archive",
    ".csv": "delimited_text",
    ".tsv": "delimited_text",
    ".txt": "delimited_text",
    ".hl7": "hl7",
    ".jsonl": "json_lines",
    ".ndjson": "json_lines",
    ".xml": "bedmaster_xml",
}
_TEXTS = ("delimited_text", "hl7", "json_lines", "bedmaster_xml")
_PICKLES = (".pkl", ".pickle", ".joblib")
_NAME = re.compile(r"(.*?)(?:(\.[a-z]+[57]?)(\.gz|\.bz2|\.xz|\.zip)?)?", re.IGNORECASE | re.DOTALL)


class SourceUnreachableError(InputError):
    """The network failed. The file itself may be fine."""


@cache
def plugin_readers() -> dict[str, plugins.Plugin]:
    """The installed readers by the ending that each takes, the longest first. None takes ours."""
    found = plugins.installed(plugins.READERS)
    endings = {name if "." in name else f".{name}": plugin for name, plugin in found.items()}
    return {e: endings[e] for e in sorted(endings.keys() - READERS.keys(), key=len, reverse=True)}


def split_name(name: str) -> tuple[str, str | None]:
    """A file's stem, and its reader if it has one. Only text may be compressed."""
    for ending in plugin_readers():
        if name.lower().endswith(ending):
            return name[: -len(ending)], ending
    match = _NAME.fullmatch(name)
    assert match
    reader = READERS.get((match[2] or "").lower())
    return match[1], None if match[3] and reader not in _TEXTS else reader


@contextmanager
def errors_naming(file: Location | str) -> Iterator[None]:
    """Put the file's name on whatever goes wrong. Libraries fail on bad files in every way."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{file}: {error}") from None
    except UnreachableError as error:
        raise SourceUnreachableError(f"{file}: {error}; run the same command again") from None
    except FileNotFoundError:
        raise InputError(f"{file}: there is no such file; check the path") from None
    except PermissionError:
        raise InputError(f"{file}: permission denied; check who may read it") from None
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{file}: it cannot be read ({detail}); check that it is whole, and of the format "
            "that its name says"
        ) from None


def read(
    file: Location, reader: str | None, options: ReadOptions
) -> Generator[Recording, None, None]:
    """The recordings of a file, with checked rates and clean, unique channel names."""
    if reader != "zarr_netcdf" and not file.size():
        raise InputError("the file is empty; copy or export it again")
    for recording in _open_with(file, reader or _by_content(file), options):
        yield checked(recording, split_name(file.name)[0])


def checked(recording: Recording, stem: str) -> Recording:
    """With clean names, unless it is past a limit. A channel without a name gets `stem`."""
    if len(recording.waveforms) > MAX_WAVEFORMS:
        raise InputError(f"it has over {MAX_WAVEFORMS} channels; put each in a column")
    for waveform in recording.waveforms:
        check_size(0, waveform.fs)
    recording.waveforms = with_clean_names(recording.waveforms, stem)
    recording.numerics = with_clean_names(recording.numerics, stem)
    recording.part = safe_name(recording.part)
    recording.keys = {role: safe_name(cell) for role, cell in recording.keys.items()}
    return recording


def with_clean_names(signals: list[Signal], stem: str) -> list[Signal]:
    """Each different from the others. One without a name is called after its file."""
    seen, clean = Counter[str](), []
    for signal in signals:
        name = " ".join(signal.name.split()).strip(", \0").replace(CHANNEL_JOINER, "+")
        name = safe_name(name or stem)
        seen[name] += 1
        name += f" #{seen[name]}" if seen[name] > 1 else ""
        units = safe_name(signal.units.strip())
        clean.append(signal._replace(name=name, units="" if units == "-" else units))
    return clean


def _open_with(file: Location, reader: str, options: ReadOptions) -> Iterator[Recording]:
    if reader == "archive":  # a valid one would have been listed as a folder
        members_of(file)
        raise InputError("an archive within an archive is not read; unpack the outer one")
    if "." not in reader:
        return importlib.import_module(f"bsdtw_dask.readers.formats.{reader}").read(file, options)
    from bsdtw_dask.readers.formats.plugin import read

    if reader not in plugin_readers():
        raise InputError(f"its reader, a plugin for {reader}, must be installed on every worker")
    return read(plugin_readers()[reader], file, options)


def _by_content(file: Location) -> str:
    """The reader of a file that was asked for by name, though its ending says nothing."""
    start = file.read(0, 4096)
    if re.match(rb"\x80[\x02-\x05]|\(dp\d+\n", start) or file.name.lower().endswith(_PICKLES):
        raise InputError(
            "it is a pickle, which can run code and is never opened; if you trust it, load it in "
            "Python and save its signal with numpy.savez(file, ppg=samples, fs=rate)"
        )
    if start.startswith(b"\x89HDF"):
        return "hdf5"
    from bsdtw_dask.readers.tables.decoding import open_text

    try:
        with open_text(file):
            return "delimited_text"
    except InputError:
        raise InputError(
            f"its format is unknown; the name must end in {', '.join(READERS)}, and {PLUGIN_ADVICE}"
        ) from None

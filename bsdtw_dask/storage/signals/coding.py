"""How samples are stored: as integers where that loses nothing, and as floats otherwise."""

import hashlib
import importlib
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.arrays import Metadata, describe
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.variables import SAMPLES

CHUNK = 2**19
"""Samples: about half an hour at 256 Hz."""
MOST_DECIMALS = 6
IN_FLIGHT = 4
"""So many chunks cross a network at once."""
OUTLINE, OUTLINE_FILE = 2**9, "outline"
"""Beside the chunks of a long channel lie the extremes of each run of so many samples."""
Samples = NDArray[np.float64]
_MISSING = {"int16": -(2**15), "int32": -(2**31)}


class Coding(NamedTuple):
    """A sample is `(integer - baseline) * scale / gain`, in that order, as its format has it."""

    baseline: float = 0.0
    scale: float = 1.0
    gain: float = 1.0
    dtype: str = "int16"

    def encode(self, samples: Samples) -> NDArray[Any] | None:
        """None if anything would be lost."""
        if self.dtype == "float64":
            return samples
        stored = np.empty(len(samples), self.dtype)
        return None if _kernels().encode(_plain(samples), *self._terms, stored) else stored

    def decode(self, stored: NDArray[Any]) -> Samples:
        """The samples."""
        if self.dtype == "float64":
            return stored
        _kernels().decode(_plain(stored), *self._terms, samples := np.empty(len(stored)))
        return samples

    @property
    def _missing(self) -> int:
        return _MISSING[self.dtype]

    @property
    def _terms(self) -> tuple[float, float, float, int]:
        return float(self.baseline), float(self.scale), float(self.gain), self._missing

    def metadata(self, samples: int) -> Metadata:
        """Of an array of this length. CF's attributes let xarray decode it, to within rounding."""
        metadata = describe(SAMPLES[self.dtype], (samples,), (min(samples, CHUNK),))
        if self.dtype != "float64":
            factor, missing = self.scale / self.gain, self._missing
            decoding = {"scale_factor": factor, "add_offset": -self.baseline * factor}
            metadata["attributes"] |= decoding | {"missing_value": missing}
        return metadata


def as_values(
    stored: Any, coding: Coding | None, offset: float, missing: Sequence[float]
) -> Samples:
    """Samples from the numbers in a user's file. The `offset` is added last, as CF has it."""
    values = np.array(stored, np.float64)
    if missing:
        values[is_missing(stored, missing)] = np.nan
    if coding and coding[:3] != Coding()[:3]:
        values = (values - coding.baseline) * coding.scale / coding.gain
    return values + offset if offset else values


def is_missing(stored: NDArray[Any], markers: Sequence[float]) -> NDArray[np.bool_]:
    """Which numbers are NaN, or stand for it. A marker is rounded as they were."""
    is_float = stored.dtype.kind == "f"
    found = np.isnan(stored) if is_float else np.zeros(stored.shape, bool)
    for marker in np.asarray(markers).astype(stored.dtype if is_float else float):
        found |= stored == marker
    return found


def coding_of(array: StoredArray) -> Coding:
    """That in which an array is stored."""
    return Coding(array.baseline, array.scale, array.gain, array.dtype)


def _kernels() -> Any:
    """Selecting beats must not load numba."""
    return importlib.import_module("bsdtw_dask.kernels.signal.coding")


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and read-only, so that one compiled kernel serves all."""
    array = np.ascontiguousarray(array).view()
    array.flags.writeable = False
    return array


def codings(stated: Coding | None) -> Iterator[Coding]:
    """What to try, in order. Without a word from the format, samples may be decimal numbers."""
    guesses = [stated] if stated else [Coding(gain=10.0**n) for n in range(MOST_DECIMALS + 1)]
    for dtype in ("int16", "int32"):
        yield from (guess._replace(dtype=dtype) for guess in guesses)
    yield Coding(dtype="float64")


def extremes(samples: Samples, size: int) -> Samples:
    """Rows of the lowest and highest of each `size` samples; NaN where all are missing."""
    starts = np.arange(0, len(samples), size)
    return np.column_stack([reduce.reduceat(samples, starts) for reduce in (np.fmin, np.fmax)])


def new_digest(fs: float) -> Any:
    """The hash that a channel's samples are added to, as little-endian doubles."""
    return hashlib.sha256(struct.pack("<d", fs))

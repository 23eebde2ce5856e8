"""Packs: the arrays that short signals share."""

import itertools
import threading
from collections import defaultdict
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.arrays import write_chunk
from bsdtw_dask.storage.catalogue.channels import Packed, StoredArray
from bsdtw_dask.storage.files import SIGNALS, new_array
from bsdtw_dask.storage.signals.coding import Coding, coding_of

PACK, SHORT = 2**18, 2**17
"""Signals of up to the second many samples share arrays of up to the first."""


class Packer:
    """Writes short signals end to end in shared arrays, since a file costs more than its bytes."""

    def __init__(self, cohort: Location, generation: int) -> None:
        self._cohort = cohort
        self._generation = generation
        self._turn = threading.Lock()
        self._waiting: dict[str, dict[StoredArray, NDArray[Any]]] = defaultdict(dict)
        """By their data type."""
        self._packed: dict[str, StoredArray] = {}

    def add(self, array: StoredArray, stored: NDArray[Any]) -> None:
        """Take a signal, in its coding. Several threads may do so."""
        with self._turn:
            waiting = self._waiting[array.dtype]
            is_full = sum(map(len, waiting.values())) + len(stored) > PACK
            full = self._waiting.pop(array.dtype) if is_full else {}
            self._waiting[array.dtype][array] = stored
        self._write(full)

    def discard(self, name: str) -> None:
        """Leave a signal out, unless its pack is written."""
        with self._turn:
            for waiting in self._waiting.values():
                for array in [array for array in waiting if array.array == name]:
                    del waiting[array]

    def close(self) -> dict[str, StoredArray]:
        """Write the last packs, and say by its name where each signal lies."""
        while self._waiting:
            self._write(self._waiting.popitem()[1])
        return self._packed

    def _write(self, signals: dict[StoredArray, NDArray[Any]]) -> None:
        """A pack says how to decode it only if that is the same for all."""
        if not signals:
            return
        values = np.concatenate(list(signals.values()))
        name = new_array(self._generation)
        coding, *others = set(map(coding_of, signals))
        metadata = (Coding(dtype=coding.dtype) if others else coding).metadata(len(values))
        write_chunk(location := self._cohort / SIGNALS / name, metadata, 0, values)
        (location / "zarr.json").write_json(metadata)
        self._packed |= placed_in(name, list(signals))


def placed_in(pack: str, arrays: list[StoredArray]) -> dict[str, StoredArray]:
    """Some signals by their names, end to end in a pack."""
    *firsts, length = itertools.accumulate((array.samples for array in arrays), initial=0)
    return {
        array.array: replace(array, packed=Packed(pack, first, length))
        for array, first in zip(arrays, firsts, strict=True)
    }

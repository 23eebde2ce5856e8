"""Copying arrays of samples from one store to another."""

from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.files import SIGNALS, new_array
from bsdtw_dask.storage.signals.array_reader import REPAIR, ArrayReader
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.packs import Packer
from bsdtw_dask.storage.signals.writer import flush_signals


def copy_signals(
    source: Location, target: Location, generation: int, arrays: list[StoredArray]
) -> list[StoredArray]:
    """Copy some arrays from one cohort to another, durably. One that is in place stays there."""
    packer = Packer(target, generation)
    cache = ChunkCache()
    copies = []
    for array in arrays:
        if array.in_place:
            copies.append(array)
        elif array.packed:
            copies.append(replace(array, array=new_array(generation)))
            packer.add(copies[-1], ArrayReader(source, array, cache=cache).stored())
        else:
            copies.append(_copy_array(source, array, target, generation))
    packed = packer.close()
    flush_signals(target, copies := [packed.get(copy.array, copy) for copy in copies])
    return copies


def _copy_array(
    source: Location, array: StoredArray, target: Location, generation: int
) -> StoredArray:
    """Copy its files, and read it there."""
    copy = replace(array, array=new_array(generation))
    old, new = source / SIGNALS / array.array, target / SIGNALS / copy.array
    for file in old.walk():
        Location(new.url + file.url.removeprefix(old.url)).write(file.read())
    try:
        ArrayReader(target, copy).check()
    except InputError:
        raise InputError(f"{old}: it is damaged; {REPAIR}") from None
    return copy

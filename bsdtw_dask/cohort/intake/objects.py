"""xarray's objects as the input of a run. Each subject in one stands for a file of that name."""

import dataclasses
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from bsdtw_dask.io.location import Location
from bsdtw_dask.names import UNNAMED
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.overrides import ReadOptions, overridden
from bsdtw_dask.readers.recording import Recording

if TYPE_CHECKING:
    from bsdtw_dask.readers.arrays.presenting import Labelled
    from bsdtw_dask.readers.arrays.recordings import Found

ROOT = Location("memory://xarray")
LARGE = 2**22
"""It counts as so many bytes, since its size need not be known."""


class InMemory(NamedTuple):
    """Recordings of this process that a run takes as it would those of a file."""

    name: str
    open: Callable[[], Iterator[Recording]]

    @property
    def file(self) -> InputFile:
        """Nothing says whether it has changed, so each run reads it again."""
        return InputFile(
            ROOT / self.name, None, LARGE, secrets.token_hex(10), name=self.name, is_named=True
        )


def inputs_in(data: "Labelled", options: ReadOptions, in_place: bool = False) -> list[InMemory]:
    """Rows that name no subject are called after their array."""
    from bsdtw_dask.readers.arrays.presenting import from_xarray
    from bsdtw_dask.readers.arrays.recordings import find_recordings

    own = getattr(data, "name", None)
    stem = own if own and isinstance(own, str) else UNNAMED
    by_name = defaultdict(list)
    with registry.errors_naming(f"the {type(data).__name__}"):
        for found in find_recordings(from_xarray(data, in_place), options):
            name, _, rest = found.part.partition("/")
            if not name or name.startswith("#"):
                name, rest = found.subject or stem, found.part
            by_name[name].append(found._replace(part=rest))
    return [InMemory(name, partial(_open, own, options)) for name, own in by_name.items()]


def _open(recordings: Sequence["Found"], options: ReadOptions) -> Iterator[Recording]:
    for found in recordings:
        for recording in found.open():
            part = found.part if found.is_one else recording.part
            named = registry.checked(dataclasses.replace(recording, part=part), "signal")
            yield overridden(named, options)

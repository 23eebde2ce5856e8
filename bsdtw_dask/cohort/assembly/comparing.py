"""Reading the samples of two channels, to see whether they are the same."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.signals.coding import CHUNK, Samples
from bsdtw_dask.storage.signals.pieces import SignalReader

Read = Callable[[ChannelEntry, int, int], Samples]
"""Gives some samples of a channel; fewer at its ends, and none if they cannot be read."""


def read_from(cohort: Location, channel: ChannelEntry, first: int, stop: int) -> Samples:
    """With its first argument, a `Read` for one store."""
    try:
        return SignalReader(cohort, channel)(first, stop)
    except InputError:
        return np.empty(0)


def is_repeated(
    ours: ChannelEntry, places: range, theirs: ChannelEntry, shift: int, read: Read
) -> bool:
    """Whether another channel has every value that ours has in some places, so many further on."""
    for first in places[::CHUNK]:
        stop = min(first + CHUNK, places.stop)
        own, other = read(ours, first, stop), read(theirs, first + shift, stop + shift)
        if len(own) != stop - first or len(other) != len(own):
            return False
        if not (are_close(other, own) | np.isnan(own)).all():
            return False
    return True


def are_close(left: Samples, right: Samples) -> NDArray[np.bool_]:
    """Which are equal, but for how two exports may have rounded them."""
    return np.isclose(left, right, 1e-6, 0, equal_nan=True)

"""Probes: hashes of short runs of a signal, by which it is known again after it has grown.

Each run begins twice as far in as the last. So a signal has all probes of any beginning of itself,
and the last of those lies in the second half of that beginning. A run that hardly varies gives no
probe, since dead lines are all alike. Stores hold probes, so how they are made must never change.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.signals.coding import Samples

RUN, FEWEST_CHANGES = 128, 16
Probes = dict[int, int]
"""By the place of its run, each hash."""


class Prober:
    """Takes the probes of a signal that comes in blocks."""

    def __init__(self) -> None:
        self.probes: Probes = {}
        self._places = _places()
        self._place = next(self._places)
        self._run, self._seen = np.empty(0), 0

    def append(self, samples: Samples) -> None:
        """Look at the next samples."""
        first, self._seen = self._seen, self._seen + len(samples)
        while self._place < self._seen:
            run = samples[max(self._place - first, 0) : self._place + RUN - first]
            run = np.concatenate([self._run, run]) if len(self._run) else run
            if len(run) < RUN:
                self._run = run.copy()
                return
            self.probes |= _probe(self._place, run)
            self._place, self._run = next(self._places), run[:0]


def probes_of(read: Callable[[int, int], Samples], length: int, first: int = 0) -> Probes:
    """Those of a stored signal, or of its samples from `first` on."""
    probes: Probes = {}
    for place in itertools.takewhile(lambda place: place + RUN <= length, _places()):
        probes |= _probe(place, read(place, place + RUN)) if place >= first else {}
    return probes


def probed(channels: Sequence[ChannelEntry]) -> list[ChannelEntry]:
    """Those by which a source is known. Others, such as a counter, may be equal in any file."""
    pulses = [channel for channel in channels if channel.signal in PULSE_SIGNALS]
    return pulses or [channel for channel in channels if channel.signal == "unknown"]


def of_source(channels: Sequence[ChannelEntry], probes: Mapping[str, Probes]) -> tuple[int, ...]:
    """From those of each channel, by its name. The last is the one that lies furthest in."""
    pairs = {pair for channel in probed(channels) for pair in probes.get(channel.name, {}).items()}
    return tuple(probe for _, probe in sorted(pairs))


def _places() -> Iterator[int]:
    return itertools.chain([0], (RUN * 2**power for power in itertools.count()))


def _probe(place: int, run: Samples) -> Probes:
    run = np.fmin(run, np.inf).astype("<f8")  # a missing sample has many spellings
    if np.count_nonzero(run[1:] != run[:-1]) < FEWEST_CHANGES:
        return {}
    digest = hashlib.sha256(place.to_bytes(8, "little") + run.tobytes()).digest()
    return {place: int.from_bytes(digest[:8], "little", signed=True)}

"""Writing a channel that the store has read before, or some of which is not to be kept."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, Piece, StoredArray
from bsdtw_dask.storage.files import SIGNALS
from bsdtw_dask.storage.signals.coding import CHUNK, Coding, Samples, coding_of, new_digest
from bsdtw_dask.storage.signals.pieces import SignalReader
from bsdtw_dask.storage.signals.writer import SignalWriter, flush_signals
from bsdtw_dask.storage.spans import Span

Verdict = Literal["same", "grown", "changed"]
UNSETTLED_SAMPLES, UNSETTLED_SHARE = 512, 0.1
"""A growing file's last samples may still change, as when its last line was only half written."""
REESTIMATED_RATE = 1e-3
"""By this share, a rate that is estimated from time stamps may change as there are more of them."""


def sample_ranges(spans: Iterable[Span], fs: float) -> list[tuple[int, int]]:
    """The samples whose times lie from each span's start up to its stop. Clocks count in µs."""
    return [(math.ceil((a - 1e-6) * fs), math.ceil((b - 1e-6) * fs)) for a, b in spans]


def blanked(samples: Samples, first: int, ranges: Sequence[tuple[int, int]]) -> Samples:
    """Samples that begin at the place `first`, with NaN in these ranges."""
    samples = samples.copy() if ranges else samples
    for start, stop in ranges:
        samples[max(start - first, 0) : max(stop - first, 0)] = np.nan
    return samples


def rewritten(
    cohort: Location, generation: int, channel: ChannelEntry, blank: Sequence[tuple[int, int]] = ()
) -> StoredArray:
    """A channel as one new array, with NaN in the ranges `blank`.

    Damage does not stop that. The chunks that cannot be read are missing from the new array too,
    so that it is still known to need repair.
    """
    read, lost = SignalReader(cohort, channel), []
    writer = SignalWriter(cohort, generation, channel.fs, coding_of(channel.pieces[0].stored))
    for first in range(0, channel.samples, CHUNK):
        count = min(CHUNK, channel.samples - first)
        try:
            writer.append(blanked(read(first, first + count), first, blank))
        except InputError:
            writer.append(np.full(count, np.nan))
            lost += (
                [] if np.isnan(blanked(np.zeros(count), first, blank)).all() else [first // CHUNK]
            )
    copy = writer.close()
    for index in lost:
        (cohort / SIGNALS / copy.array / "c" / str(index)).remove()
    flush_signals(cohort, [copy])
    return copy


class UpdatingWriter:
    """Compares samples with the `earlier` ones, and writes only from the first that differs."""

    def __init__(
        self,
        cohort: Location,
        generation: int | None,
        fs: float,
        coding: Coding | None,
        earlier: ChannelEntry | None,
        blank: Sequence[Span] = (),
    ) -> None:
        """Without a `generation` it writes nothing. The seconds `blank` are stored as missing."""
        self._cohort, self._generation, self._fs, self._coding = cohort, generation, fs, coding
        self._earlier, self._blank = earlier, sample_ranges(blank, fs)
        self._read = SignalReader(cohort, earlier) if earlier else None
        self._writer: SignalWriter | None = None
        self._digest, self._missing, self.samples = new_digest(fs), 0, 0
        self._agreed = 0
        """How many samples at the start are as they were."""
        self._first_lost = math.inf
        """The first place at which an earlier value is not there any more."""

    def append(self, samples: Samples) -> None:
        """Add samples at the end."""
        self._digest.update((samples := np.ascontiguousarray(samples, "<f8")).data)
        first, self.samples = self.samples, self.samples + len(samples)
        samples = blanked(samples, first, self._blank)
        self._missing += int(np.count_nonzero(np.isnan(samples)))
        agreeing = self._compare(first, samples)
        if self._agreed == first:
            self._agreed, samples = first + agreeing, samples[agreeing:]
        if len(samples) and self._generation is not None:
            self._writer = self._writer or SignalWriter(
                self._cohort, self._generation, self._fs, self._coding
            )
            self._writer.append(samples)

    @property
    def has_earlier(self) -> bool:
        """Whether there is anything to compare with."""
        return self._earlier is not None

    @property
    def verdict(self) -> Verdict:
        """It has grown if it has new samples, at its end or in a gap, and has lost none."""
        if not (earlier := self._earlier):
            return "changed"
        if self.samples > earlier.samples:
            settled = earlier.samples - min(UNSETTLED_SAMPLES, UNSETTLED_SHARE * earlier.samples)
            same_rate = math.isclose(self._fs, earlier.fs, rel_tol=REESTIMATED_RATE)
            return "grown" if same_rate and self._first_lost >= settled else "changed"
        if (self.samples, self._fs, self._first_lost) != (earlier.samples, earlier.fs, math.inf):
            return "changed"
        return "same" if self._agreed == self.samples else "grown"

    def close(self, name: str, signal: str, units: str) -> ChannelEntry:
        """The channel. Its digest is that of all samples given, whatever was stored of them."""
        digest = self._digest.hexdigest()[:20]
        old = self._earlier.pieces if self._earlier else ()
        pieces = [some for piece in old if (some := piece.between(0, self._agreed))]
        if self._writer:
            tail = self._writer.close()
            key = fingerprint(digest, self._agreed) if self._agreed else digest
            pieces.append(Piece(tail, key, 0, tail.samples, self._agreed))
        about = float(self._fs), units, self.samples, self._missing, digest
        channel = ChannelEntry(name, signal, *about, tuple(pieces))
        if self.verdict == "changed" and self._agreed and self._generation is not None:
            whole = rewritten(self._cohort, self._generation, channel)  # so that the old can go
            return replace(channel, pieces=(Piece(whole, digest, 0, whole.samples, 0),))
        return channel

    def discard(self) -> None:
        """Delete what was written."""
        if self._writer:
            self._writer.discard()

    def _compare(self, first: int, samples: Samples) -> int:
        """How many at the start are as they were. A damaged array counts as one that differs."""
        if self._read is None or self._first_lost < first:
            return 0
        try:
            earlier = blanked(self._read(first, first + len(samples)), first, self._blank)
        except InputError:
            self._first_lost = first
            return 0
        known, now = ~np.isnan(earlier), samples[: len(earlier)]
        if (lost := known & (earlier != now)).any():
            self._first_lost = min(self._first_lost, first + int(lost.argmax()))
        return int(np.append(lost | (~known & ~np.isnan(now)), True).argmax())

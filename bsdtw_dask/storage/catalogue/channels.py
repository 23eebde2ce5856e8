"""Channels, and the stored arrays in which their samples lie."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import pyarrow as pa
from msgspec import Struct
from msgspec.structs import replace

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage.records import means
from bsdtw_dask.storage.spans import ALWAYS


class Packed(Struct, frozen=True):
    """Where a short signal lies in an array that it shares with others."""

    pack: Annotated[str, means("name of that array, in the group `signals`")]
    first: Annotated[int, means("the place of its first sample there")]
    length: Annotated[int, means("of that array")]


TIME_AXIS = -1


class InPlace(Struct, frozen=True):
    """Where some samples lie in a user's own Zarr array."""

    url: Annotated[str, means("of that array")]
    index: Annotated[tuple[int, ...], means("their place on each axis; -1 on that of time")]
    chunks: Annotated[tuple[int, ...], means("the shape of its chunks when it was read")]
    first: Annotated[int, means("the place of the first of them along time")]
    offset: Annotated[float, means("it is added to each sample, after the scale")] = 0.0
    missing: Annotated[tuple[float, ...], means("the stored numbers that stand for NaN")] = ()
    checksums: Annotated[str, means("XXH3-64 of each 65,536 stored numbers, in hexadecimal")] = ""

    @property
    def chunk_samples(self) -> int:
        """The length of a chunk along time."""
        return self.chunks[self.index.index(TIME_AXIS)]


class StoredArray(Struct, frozen=True):
    """Samples that were written in one go."""

    array: Annotated[str, means("its name, in the group `signals`")]
    fs: Annotated[float, means("sampling rate in Hz")]
    samples: Annotated[int, means("its length")]
    missing: Annotated[int, means("how many samples are NaN")]
    digest: Annotated[str, means("fingerprint of the rate and the samples")]
    dtype: Annotated[str, means("float64, or int16 or int32 with their lowest for NaN")] = "float64"
    baseline: Annotated[float, means("a sample is (integer - baseline) * scale / gain")] = 0.0
    scale: Annotated[float, means("see baseline")] = 1.0
    gain: Annotated[float, means("see baseline")] = 1.0
    packed: Annotated[Packed | None, means("if so, `array` only names its samples")] = None
    in_place: Annotated[InPlace | None, means("likewise, and `dtype` is the user's")] = None

    @property
    def folder(self) -> str:
        """The name of the array that holds its samples."""
        return self.packed.pack if self.packed else self.array

    @property
    def place(self) -> InPlace:
        """Where it lies, for an array that is known to be in place."""
        assert self.in_place
        return self.in_place

    def as_channel(self, name: str = "", signal: str = "", units: str = "") -> "ChannelEntry":
        """A channel that is all of it."""
        piece = Piece(self, self.digest, 0, self.samples, 0)
        return ChannelEntry(
            name, signal, self.fs, units, self.samples, self.missing, self.digest, (piece,)
        )


Copies = Mapping[str, StoredArray]
"""By the name of an array, another that takes its place."""


class Piece(Struct, frozen=True):
    """A stretch of a stored array, and its place in a channel."""

    stored: Annotated[StoredArray, means("the array")]
    key: Annotated[str, means("stands for the array's samples, and stays when some are erased")]
    first: Annotated[int, means("the first of its samples that is used")]
    samples: Annotated[int, means("how many are used")]
    at: Annotated[int, means("the place of that first sample in the channel")]
    filled: Annotated[int, means("once joined: for how many samples it gives the value")] = 0
    differing: Annotated[int, means("once joined: for how many an earlier piece gives another")] = 0

    @property
    def stop(self) -> int:
        """The place after its last sample."""
        return self.at + self.samples

    def between(self, first: int, stop: int) -> "Piece | None":
        """What it has of the channel's samples from `first` to `stop`, if anything."""
        first, stop = max(first, self.at), min(stop, self.stop)
        if first >= stop:
            return None
        return Piece(self.stored, self.key, self.first + first - self.at, stop - first, first)


class ChannelEntry(Struct, frozen=True):
    """One waveform of a source or of a recording."""

    name: Annotated[str, means("name in the source, without padding; unique among its channels")]
    signal: Annotated[str, means("ppg, abp, ipg, ecg, other (known, but none of those) or unknown")]
    fs: Annotated[float, means("sampling rate in Hz")]
    units: Annotated[str, means("physical units, or empty")]
    samples: Annotated[int, means("its length")]
    missing: Annotated[int, means("how many samples are NaN")]
    digest: Annotated[str, means("fingerprint of the rate and the samples")]
    pieces: Annotated[tuple[Piece, ...], means("where they overlap, the first with a value wins")]
    site: Annotated[str, means("of a pressure, if the settings stated it")] = ""

    @property
    def seconds(self) -> float:
        """Its duration."""
        return self.samples / self.fs

    @property
    def is_one_array(self) -> bool:
        """Whether it is all of one stored array, and nothing else."""
        return len(self.pieces) == 1 and self.pieces[0].stored.digest == self.digest

    @property
    def is_in_place(self) -> bool:
        """Whether any of its samples are in a user's array, and not in the store."""
        return any(piece.stored.in_place for piece in self.pieces)

    def with_arrays(self, copies: Copies) -> "ChannelEntry":
        """The same channel, with other arrays in place of those that `copies` has."""
        pieces = (replace(p, stored=copies.get(p.stored.array, p.stored)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces))


class NumericsEntry(Struct, frozen=True):
    """The readings of one source, and which of them are a recording's."""

    stored: Annotated[StoredArray, means("a number, a time and a value for each reading")]
    names: Annotated[
        tuple[tuple[str, str], ...], means("the name and the units that each number stands for")
    ]
    start: Annotated[float, means("the first of the source's seconds that is used")] = -ALWAYS
    stop: Annotated[float, means("the first that is not")] = ALWAYS
    shift: Annotated[float, means("the recording's seconds less the source's")] = 0.0


class Signals(Struct, frozen=True, kw_only=True):
    """Channels that start at the same instant. Sources and recordings are such."""

    channels: Annotated[tuple[ChannelEntry, ...], means("its waveforms")] = ()
    numerics: Annotated[tuple[NumericsEntry, ...], means("the monitor's own readings")] = ()

    @property
    def seconds(self) -> float:
        """The duration of its longest channel."""
        return max((channel.seconds for channel in self.channels), default=0.0)

    @property
    def arrays(self) -> list[StoredArray]:
        """Each array that its samples lie in."""
        arrays = [piece.stored for channel in self.channels for piece in channel.pieces]
        return list(dict.fromkeys(arrays + [one.stored for one in self.numerics]))

    @property
    def content(self) -> str:
        """Equal for two readings that gave the same signals; empty if there are none."""
        channels = sorted((one.name, one.signal, one.digest) for one in self.channels)
        return fingerprint(channels) if channels else ""

    def with_arrays(self, copies: Copies) -> Any:
        """The same signals, with other arrays in place of those that `copies` has."""
        numerics = (replace(n, stored=copies.get(n.stored.array, n.stored)) for n in self.numerics)
        channels = (channel.with_arrays(copies) for channel in self.channels)
        return replace(self, channels=tuple(channels), numerics=tuple(numerics))


ARRAY_NAMES = pa.list_(pa.string())


def names_of(arrays: Iterable[StoredArray]) -> list[str]:
    """Those of some arrays and of their packs, by which a list is searched."""
    return list(dict.fromkeys(name for one in arrays for name in (one.array, one.folder)))

"""What a cohort holds. Planning reads this alone, and never an array."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from bsdtw_dask.fingerprints import fingerprint, fingerprint_of_text
from bsdtw_dask.storage.records import to_json

Span = tuple[float, float]
ALWAYS = 1e12
"""More seconds than any recording has. JSON has no infinity."""


def _is(meaning: str) -> Meta:
    """What the published schema says of a field."""
    return Meta(description=meaning)


class Packed(Struct, frozen=True):
    """Where a short signal lies in an array that it shares with others."""

    pack: Annotated[str, _is("name of that array, in the group `signals`")]
    first: Annotated[int, _is("the place of its first sample there")]
    length: Annotated[int, _is("of that array")]


class ChannelEntry(Struct, frozen=True, omit_defaults=True):
    """One waveform of a recording."""

    name: Annotated[str, _is("name in the source, without padding; unique within the recording")]
    signal: Annotated[str, _is("ppg, abp, ipg, ecg, other (known, but none of those) or unknown")]
    fs: Annotated[float, _is("sampling rate in Hz")]
    units: Annotated[str, _is("physical units, or empty")]
    samples: Annotated[int, _is("length of the array")]
    missing: Annotated[int, _is("how many samples are NaN")]
    array: Annotated[str, _is("name of its array, in the group `signals`; empty if it has pieces")]
    digest: Annotated[str, _is("fingerprint of the rate and the samples")]
    dtype: Annotated[str, _is("float64, or int16 or int32 with their lowest for NaN")] = "float64"
    baseline: Annotated[float, _is("a sample is (integer - baseline) * scale / gain")] = 0.0
    scale: Annotated[float, _is("see baseline")] = 1.0
    gain: Annotated[float, _is("see baseline")] = 1.0
    pieces: Annotated[
        tuple["Piece", ...], _is("in place of one array; the first with a value wins")
    ] = ()
    site: Annotated[str, _is("of a pressure, if the settings stated it")] = ""
    packed: Annotated[Packed | None, _is("if so, `array` only names its samples")] = None

    @property
    def seconds(self) -> float:
        """Its duration."""
        return self.samples / self.fs

    @property
    def folder(self) -> str:
        """The name of the array that holds its samples."""
        return self.packed.pack if self.packed else self.array

    @property
    def all_pieces(self) -> tuple["Piece", ...]:
        """Its pieces, or the one that its own array is."""
        return (Piece(self, self.digest, 0, self.samples, 0),) if self.array else self.pieces

    @property
    def arrays(self) -> list["ChannelEntry"]:
        """Each array that its samples lie in."""
        return [self] if self.array else list(dict.fromkeys(piece.stored for piece in self.pieces))

    def with_samples_of(self, other: "ChannelEntry") -> "ChannelEntry":
        """Under the same name and meaning."""
        return replace(other, name=self.name, signal=self.signal, units=self.units, site=self.site)

    def with_arrays(self, copies: Mapping[str, "ChannelEntry"]) -> "ChannelEntry":
        """With other arrays in place of those that `copies` has, by their names."""
        if self.array in copies:
            return self.with_samples_of(copies[self.array])
        pieces = (replace(p, stored=copies.get(p.stored.array, p.stored)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces))


class Piece(Struct, frozen=True):
    """A stretch of a stored array, and its place in a channel that has grown or was joined."""

    stored: Annotated[ChannelEntry, _is("the array")]
    key: Annotated[
        str, _is("stands for the array's samples, and stays when some of them are erased")
    ]
    first: Annotated[int, _is("the first of its samples that is used")]
    samples: Annotated[int, _is("how many are used")]
    at: Annotated[int, _is("the place of that first sample in the channel")]
    filled: Annotated[int, _is("once joined: for how many samples it gives the value")] = 0
    differing: Annotated[int, _is("once joined: for how many an earlier piece gives another")] = 0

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


class NumericsEntry(Struct, frozen=True):
    """The readings of one source, and which of them are a recording's."""

    stored: Annotated[
        ChannelEntry, _is("an array with a number, a time and a value for each reading")
    ]
    names: Annotated[
        tuple[tuple[str, str], ...], _is("the name and the units that each number stands for")
    ]
    start: Annotated[float, _is("the first of the source's seconds that is used")] = -ALWAYS
    stop: Annotated[float, _is("the first that is not")] = ALWAYS
    shift: Annotated[float, _is("the recording's seconds less the source's")] = 0.0


class Claim(NamedTuple):
    """Whose a stretch of a source is said to be. Times are seconds from the source's start."""

    start: float
    stop: float
    subject: str
    stay: str
    recording: str
    """The stem of the recording that it goes to."""


class RecordingEntry(Struct, frozen=True, omit_defaults=True):
    """One recording, or one source of joined ones. All its channels start at the same instant."""

    name: Annotated[str, _is("unique within the cohort")]
    subject: Annotated[
        str, _is("whose recording it is; its own name unless a layout or a table says")
    ]
    source: Annotated[str, _is("path or URL that it was read from; empty if it was joined or cut")]
    part: Annotated[str, _is("which recording of that source, if it holds several")]
    stamp: Annotated[
        str, _is("fingerprint of the source's size and date, and of the reading options")
    ]
    start: Annotated[str, _is("ISO 8601 date and time of the first sample, or empty")]
    metadata: Annotated[
        dict[str, str], _is("facts about the subject: the header's and the table's")
    ]
    channels: Annotated[tuple[ChannelEntry, ...], _is("its waveforms")]
    header: Annotated[dict[str, str], _is("the facts that its file gave")] = {}
    status: Annotated[str, _is("ok; or failed or skipped, and then it has no channels")] = "ok"
    reason: Annotated[str, _is("why the status is not ok")] = ""
    warning: Annotated[str, _is("what joining found that gives reason to doubt it")] = ""
    path: Annotated[str, _is("of its source, below the input in which that was found")] = ""
    fields: Annotated[dict[str, str], _is("what the layout makes of that path, with its keys")] = {}
    claims: Annotated[tuple[Claim, ...], _is("of a source: whose its time is")] = ()
    erased: Annotated[tuple[Span, ...], _is("of a source: the seconds that are not kept")] = ()
    keys: Annotated[dict[str, str], _is("whose its file says that it is")] = {}
    numerics: Annotated[tuple[NumericsEntry, ...], _is("the monitor's own readings")] = ()
    stated: Annotated[dict[str, Any], _is("what the settings said of its file")] = {}

    @property
    def facts(self) -> dict[str, str]:
        """The metadata that its file and its path gave."""
        return self.header | {n: value for n, value in self.fields.items() if n != "subject"}

    @property
    def seconds(self) -> float:
        """The duration of its longest channel."""
        return max((channel.seconds for channel in self.channels), default=0.0)

    @property
    def arrays(self) -> list[ChannelEntry]:
        """Each array that its samples lie in."""
        own = [array for channel in self.channels for array in channel.arrays]
        return own + [array for one in self.numerics for array in one.stored.arrays]

    @property
    def label(self) -> str:
        """The subject that its file names. A part that begins with # is only a place in it."""
        if self.keys:
            return self.keys.get("subject", "")
        return "" if self.part.startswith("#") else self.part

    @property
    def own_subject(self) -> str:
        """Its subject, but for a subject table."""
        return self.fields.get("subject") or self.label or self.name

    @property
    def stem(self) -> str:
        """Its name without its part, which all recordings of one source share."""
        return self.name.removesuffix(f"/{self.part}") if self.part else self.name

    @property
    def content(self) -> str:
        """Equal for two readings that gave the same signals; empty if there are none."""
        channels = sorted((one.name, one.signal, one.digest) for one in self.channels)
        return fingerprint(channels) if channels else ""

    @property
    def fingerprint(self) -> str:
        """Equal only for equal entries."""
        return fingerprint_of_text(to_json(self))

    def with_arrays(self, copies: Mapping[str, ChannelEntry]) -> "RecordingEntry":
        """The same channels, with other arrays in place of those that `copies` has."""
        return replace(
            self,
            channels=tuple(one.with_arrays(copies) for one in self.channels),
            numerics=tuple(replace(n, stored=n.stored.with_arrays(copies)) for n in self.numerics),
        )


def with_facts_of(old: Any, header: dict[str, str]) -> dict[str, str]:
    """A recording's new header, under what a subject table had said of it."""
    return header | {
        name: cell for name, cell in old.metadata.items() if old.header.get(name) != cell
    }


class Problem(Struct, frozen=True):
    """A recording that gave no result."""

    recording: str
    status: str
    """Either "failed", or "skipped" if it is sound but holds nothing that was asked for."""
    reason: str
    source: str = ""
    """The file, if the problem was in reading it."""

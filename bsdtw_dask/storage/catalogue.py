"""What a cohort holds. Planning reads this alone, and never an array."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from bsdtw_dask.fingerprints import fingerprint

Span = tuple[float, float]
ALWAYS = 1e12
"""More seconds than any recording has. JSON has no infinity."""


def _about(meaning: str, **default: Any) -> Any:
    return field(metadata={"meaning": meaning}, **default)


@dataclass(frozen=True, slots=True)
class ChannelEntry:
    """One waveform of a recording."""

    name: str = _about("name in the source, without padding; unique within the recording")
    signal: str = _about("ppg, abp, ipg, ecg, other (known, but none of those) or unknown")
    fs: float = _about("sampling rate in Hz")
    units: str = _about("physical units, or empty")
    samples: int = _about("length of the array")
    missing: int = _about("how many samples are NaN")
    array: str = _about("name of its array, in the group `signals`; empty if it has pieces")
    digest: str = _about("fingerprint of the rate and the samples")
    dtype: str = _about("float64, or int16 or int32 with their lowest for NaN", default="float64")
    baseline: float = _about("a sample is (integer - baseline) * scale / gain", default=0.0)
    scale: float = _about("see baseline", default=1.0)
    gain: float = _about("see baseline", default=1.0)
    pieces: tuple["Piece", ...] = _about(
        "in place of one array; the first with a value wins", default=()
    )
    site: str = _about("of a pressure, if the settings stated it", default="")

    @property
    def seconds(self) -> float:
        """Its duration."""
        return self.samples / self.fs

    @property
    def all_pieces(self) -> tuple["Piece", ...]:
        """Its pieces, or the one that its own array is."""
        return (Piece(self, self.digest, 0, self.samples, 0),) if self.array else self.pieces

    @property
    def arrays(self) -> list["ChannelEntry"]:
        """Each array that its samples lie in."""
        return list(dict.fromkeys(piece.stored for piece in self.all_pieces))

    def with_samples_of(self, other: "ChannelEntry") -> "ChannelEntry":
        """Under the same name and meaning."""
        return replace(other, name=self.name, signal=self.signal, units=self.units, site=self.site)

    def with_arrays(self, copies: Mapping[str, "ChannelEntry"]) -> "ChannelEntry":
        """With other arrays in place of those that `copies` has, by their names."""
        if self.array in copies:
            return self.with_samples_of(copies[self.array])
        pieces = (replace(p, stored=copies.get(p.stored.array, p.stored)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces))

    def to_json(self) -> dict[str, Any]:
        """As the catalogue holds it."""
        pieces = [_fields(piece) | {"stored": piece.stored.to_json()} for piece in self.pieces]
        return _fields(self) | {"pieces": pieces}

    @classmethod
    def from_json(cls, channel: dict[str, Any]) -> "ChannelEntry":
        """The reverse of `to_json`."""
        stated = channel.get("pieces", ())
        pieces: Any = tuple(Piece(**p | {"stored": cls.from_json(p["stored"])}) for p in stated)
        return cls(**channel | {"pieces": pieces})


@dataclass(frozen=True, slots=True)
class Piece:
    """A stretch of a stored array, and its place in a channel that has grown or was joined."""

    stored: ChannelEntry = _about("the array")
    key: str = _about("stands for the array's samples, and stays when some of them are erased")
    first: int = _about("the first of its samples that is used")
    samples: int = _about("how many are used")
    at: int = _about("the place of that first sample in the channel")
    filled: int = _about("once joined: for how many samples it gives the value", default=0)
    differing: int = _about("once joined: for how many an earlier piece gives another", default=0)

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


@dataclass(frozen=True, slots=True)
class NumericsEntry:
    """The readings of one source, and which of them are a recording's."""

    stored: ChannelEntry = _about("an array with a number, a time and a value for each reading")
    names: tuple[tuple[str, str], ...] = _about(
        "the name and the units that each number stands for"
    )
    start: float = _about("the first of the source's seconds that is used", default=-ALWAYS)
    stop: float = _about("the first that is not", default=ALWAYS)
    shift: float = _about("the recording's seconds less the source's", default=0.0)

    def to_json(self) -> dict[str, Any]:
        """As the catalogue holds it."""
        return _fields(self) | {"stored": self.stored.to_json()}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "NumericsEntry":
        """The reverse of `to_json`."""
        stored, names = ChannelEntry.from_json(entry["stored"]), tuple(map(tuple, entry["names"]))
        return cls(stored, names, entry["start"], entry["stop"], entry["shift"])


class Claim(NamedTuple):
    """Whose a stretch of a source is said to be. Times are seconds from the source's start."""

    start: float
    stop: float
    subject: str
    stay: str
    recording: str
    """The stem of the recording that it goes to."""


@dataclass(frozen=True, slots=True)
class RecordingEntry:
    """One recording, or one source of joined ones. All its channels start at the same instant."""

    name: str = _about("unique within the cohort")
    subject: str = _about("whose recording it is; its own name unless a layout or a table says")
    source: str = _about("path or URL that it was read from; empty if it was joined or cut")
    part: str = _about("which recording of that source, if it holds several")
    stamp: str = _about("fingerprint of the source's size and date, and of the reading options")
    start: str = _about("ISO 8601 date and time of the first sample, or empty")
    metadata: dict[str, str] = _about("facts about the subject: the header's and the table's")
    channels: tuple[ChannelEntry, ...] = _about("its waveforms")
    header: dict[str, str] = _about("the facts that its file gave", default_factory=dict)
    status: str = _about("ok; or failed or skipped, and then it has no channels", default="ok")
    reason: str = _about("why the status is not ok", default="")
    warning: str = _about("what joining found that gives reason to doubt it", default="")
    path: str = _about("of its source, below the input in which that was found", default="")
    fields: dict[str, str] = _about(
        "what the layout makes of that path, with its keys", default_factory=dict
    )
    claims: tuple[Claim, ...] = _about("of a source: whose its time is", default=())
    erased: tuple[Span, ...] = _about("of a source: the seconds that are not kept", default=())
    keys: dict[str, str] = _about("whose its file says that it is", default_factory=dict)
    numerics: tuple[NumericsEntry, ...] = _about("the monitor's own readings", default=())
    stated: dict[str, Any] = _about("what the settings said of its file", default_factory=dict)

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
        return fingerprint(self.to_json())

    def with_arrays(self, copies: Mapping[str, ChannelEntry]) -> "RecordingEntry":
        """The same channels, with other arrays in place of those that `copies` has."""
        return replace(
            self,
            channels=tuple(one.with_arrays(copies) for one in self.channels),
            numerics=tuple(replace(n, stored=n.stored.with_arrays(copies)) for n in self.numerics),
        )

    def to_json(self) -> dict[str, Any]:
        """As the catalogue holds it."""
        nested = {name: getattr(self, name) for name in ("channels", "numerics")}
        return _fields(self) | {n: [one.to_json() for one in some] for n, some in nested.items()}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "RecordingEntry":
        """The reverse of `to_json`."""
        nested: dict[str, Any] = {
            "channels": tuple(map(ChannelEntry.from_json, entry["channels"])),
            "numerics": tuple(map(NumericsEntry.from_json, entry.get("numerics", ()))),
            "claims": tuple(map(Claim._make, entry.get("claims", ()))),
            "erased": tuple(map(tuple, entry.get("erased", ()))),
        }
        return cls(**entry | nested)


def _fields(entry: Any) -> dict[str, Any]:
    return {name: getattr(entry, name) for name in entry.__slots__}


def with_facts_of(old: Any, header: dict[str, str]) -> dict[str, str]:
    """A recording's new header, under what a subject table had said of it."""
    return header | {
        name: cell for name, cell in old.metadata.items() if old.header.get(name) != cell
    }


@dataclass(frozen=True, slots=True)
class Problem:
    """A recording that gave no result."""

    recording: str
    status: str
    """Either "failed", or "skipped" if it is sound but holds nothing that was asked for."""
    reason: str
    source: str = ""
    """The file, if the problem was in reading it."""

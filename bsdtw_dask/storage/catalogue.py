"""What a cohort holds. Planning reads this alone, and never an array."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any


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
    array: str = _about("name of its array, in the group `signals`")
    digest: str = _about("fingerprint of the rate and the samples")
    dtype: str = _about("float64, or int16 or int32 with their lowest for NaN", default="float64")
    baseline: float = _about("a sample is (integer - baseline) * scale / gain", default=0.0)
    scale: float = _about("see baseline", default=1.0)
    gain: float = _about("see baseline", default=1.0)

    @property
    def seconds(self) -> float:
        """Its duration."""
        return self.samples / self.fs


@dataclass(frozen=True, slots=True)
class RecordingEntry:
    """One recording. All its channels start at the same instant."""

    name: str = _about("unique within the cohort")
    subject: str = _about("whose recording it is; its own name unless a subject table says")
    source: str = _about("path or URL that it was read from")
    part: str = _about("which recording of that source, if it holds several")
    stamp: str = _about("fingerprint of the source's size and date, and of the reading options")
    start: str = _about("ISO 8601 date and time of the first sample, or empty")
    metadata: dict[str, str] = _about("facts about the subject: the header's and the table's")
    channels: tuple[ChannelEntry, ...] = _about("its waveforms")
    header: dict[str, str] = _about("the facts that its file gave", default_factory=dict)
    status: str = _about("ok; or failed or skipped, and then it has no channels", default="ok")
    reason: str = _about("why the status is not ok", default="")

    @property
    def label(self) -> str:
        """Its part, if that names a subject. One that begins with # is only a place in its file."""
        return "" if self.part.startswith("#") else self.part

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

    def with_arrays(self, copies: Iterable[ChannelEntry]) -> "RecordingEntry":
        """The same channels, whose samples now lie where those of their copies do."""
        pairs = zip(self.channels, copies, strict=True)
        channels = (replace(new, name=c.name, signal=c.signal, units=c.units) for c, new in pairs)
        return replace(self, channels=tuple(channels))

    def to_json(self) -> dict[str, Any]:
        """As the catalogue holds it."""
        return _fields(self) | {"channels": [_fields(channel) for channel in self.channels]}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "RecordingEntry":
        """The reverse of `to_json`."""
        channels: Any = tuple(ChannelEntry(**channel) for channel in entry["channels"])
        return cls(**entry | {"channels": channels})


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


def fingerprint(*parts: Any) -> str:
    """A short name for any JSON values, safe in a path whatever text they hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]

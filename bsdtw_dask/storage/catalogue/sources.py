"""Sources: what files held when they were read. A source belongs to nobody."""

import datetime
from typing import Annotated, Any, NamedTuple

import pyarrow as pa
from msgspec import Struct, field
from msgspec.structs import asdict

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage.catalogue.channels import ARRAY_NAMES, Signals, names_of
from bsdtw_dask.storage.catalogue.rules import Place
from bsdtw_dask.storage.records import RowType, means, url_as_cell, url_from_cell
from bsdtw_dask.storage.spans import ClockStep, Span, instant

_EPOCH = datetime.datetime(1970, 1, 1)


class Portion(Struct, frozen=True, order=True):
    """Some seconds of a source, and where they lie in something else."""

    source: Annotated[str, means("the id of the source")]
    start: float
    stop: float
    shift: Annotated[float, means("the seconds there, less the source's")] = 0.0

    @property
    def span(self) -> Span:
        """Its start and its stop."""
        return self.start, self.stop


class Label(Struct, frozen=True):
    """What a subject table that the store does not have said of someone."""

    subject: str
    metadata: dict[str, str]


class Source(Signals, frozen=True):
    """What one file holds; or one of its parts, if it holds several recordings."""

    origin: Annotated[str, means("fingerprint of the URL at which it is looked for")]
    url: Annotated[str, means("of its file, without the name of anyone who has withdrawn")]
    name: Annotated[str, means("unique among the sources")] = ""
    part: Annotated[str, means("which recording of its file, if that holds several")] = ""
    id: Annotated[str, means("fingerprint of its first reading; stays as it moves or grows")] = ""
    probes: Annotated[
        tuple[int, ...] | None, means("hashes of short runs of its pulses; null if not yet taken")
    ] = ()
    stamp: Annotated[str, means("fingerprint of the file's size and date, and of the options")] = ""
    arrival: Annotated[int, means("the number of the commit that first had it")] = 0
    status: Annotated[str, means("ok; or failed or skipped, and then it has no channels")] = "ok"
    reason: Annotated[str, means("why the status is not ok")] = ""

    start: Annotated[str, means("ISO 8601 date and time of the first sample, or empty")] = ""
    has_stamps: Annotated[bool, means("its file has the clock time of later samples too")] = False
    steps: Annotated[tuple[ClockStep, ...], means("those of its clock, which were undone")] = ()
    zone: Annotated[str, means("that of the wall clock, if the user has stated it")] = ""

    path: Annotated[str, means("of its file, below the input in which that was found")] = ""
    fields: Annotated[dict[str, str], means("what that path and its keys say")] = field(
        default_factory=dict
    )
    keys: Annotated[dict[str, str], means("whose its file says that it is")] = field(
        default_factory=dict
    )
    header: Annotated[dict[str, str], means("the facts that its file gave")] = field(
        default_factory=dict
    )
    stated: Annotated[str, means("what the settings said of its file, as JSON")] = "{}"

    members: Annotated[tuple[str, ...], means("the origins of files that are parts of it")] = ()
    contains: Annotated[tuple[Portion, ...], means("sources whose place it has taken")] = ()
    erased: Annotated[tuple[Span, ...], means("the seconds that are not kept")] = ()

    merged_from: Annotated[tuple[str, ...], means("the stores that it was copied from")] = ()
    prefix: Annotated[str, means("that a merge put before its names, subjects and beds")] = ""
    label: Annotated[str, means("its subject in the store or release that it came from")] = ""
    labels: Annotated[tuple[Label, ...], means("the metadata of its subjects there")] = ()

    @property
    def key(self) -> tuple[str, str]:
        """What tells it from the others in a snapshot."""
        return self.origin, self.part

    @property
    def stem(self) -> str:
        """Its name without its part, which all sources of one file share."""
        return self.name.removesuffix(f"/{self.part}") if self.part else self.name

    @property
    def facts(self) -> dict[str, str]:
        """The metadata that its file and its path gave."""
        return self.header | {n: value for n, value in self.fields.items() if n != "subject"}

    @property
    def stated_subject(self) -> str:
        """The one that its path or a key column states, so that no table need guess."""
        return self.prefix + self.fields["subject"] if "subject" in self.fields else ""

    @property
    def own_subject(self) -> str:
        """Its subject, but for a subject table. A part that begins with # is only a place."""
        in_file = self.keys.get("subject", "") if self.keys or "#" in self.part[:1] else self.part
        unnamed = self.stem if "segment" in self.keys else self.name
        return self.stated_subject or (self.prefix + in_file if in_file else unnamed)

    @property
    def place(self) -> Place | None:
        """Its bed, unless it is known to be one subject's."""
        if "bed" not in self.fields or "subject" in self.fields or self.label:
            return None
        return Place.of(self.fields, self.prefix)

    @property
    def digests(self) -> list[str]:
        """Those of its channels, whatever they are called."""
        return sorted(channel.digest for channel in self.channels)

    def first_id(self) -> str:
        """The id of a new source. Dead lines are all alike, so their files tell them apart."""
        return fingerprint(self.digests, self.start, "" if self.probes != () else self.key)


class Claim(NamedTuple):
    """Whose some seconds of a source are said to be."""

    origin: str
    part: str
    start: float
    stop: float
    subject: str
    stay: str = ""
    joined_as: str = ""
    """The subject as its recordings are named, if a subject table calls them something else."""
    is_named: bool = True
    """A path, a key or a table names the subject, who is not merely called after the file."""
    counts: bool = True
    """The seconds go to the subject. They do not if they are in doubt, or are a copy."""

    @property
    def key(self) -> tuple[str, str]:
        """That of its source."""
        return self.origin, self.part

    @property
    def span(self) -> Span:
        """Its start and its stop."""
        return self.start, self.stop


def _encode(source: Source) -> dict[str, Any]:
    """With the columns by which the list is searched."""
    arrays, place = source.arrays, source.place
    row = _AS_ANNOTATED.encode(source) | {"url": url_as_cell(source.url)}
    stop = None
    if source.start:
        stop = (instant(source.start) - _EPOCH).total_seconds() + source.seconds
        stop -= sum(step.shift for step in source.steps)
    return row | {
        "arrays": names_of(arrays),
        "packed": [asdict(a.packed) | {"samples": a.samples} for a in arrays if a.packed],
        "last_probe": source.probes[-1] if source.probes else None,
        "bed": place.text if place else "",
        "stop": stop,
        "has_erased": bool(source.erased),
    }


def _decode(row: dict[str, Any]) -> Source:
    return _AS_ANNOTATED.decode(row | {"url": url_from_cell(row["url"])})


_AS_ANNOTATED = RowType.of(Source)
_PACKED = pa.struct({"pack": pa.string()} | dict.fromkeys(("first", "length", "samples"), "int64"))
SOURCE_ROWS = RowType(
    _AS_ANNOTATED.schema_with(
        arrays=ARRAY_NAMES,
        packed=pa.list_(_PACKED),
        last_probe=pa.int64(),
        bed=pa.string(),
        stop=pa.float64(),
        has_erased=pa.bool_(),
    ),
    _encode,
    _decode,
)
CLAIM_ROWS = RowType.of(Claim)

"""The catalogues of formats 1 to 3, as sources, claims and recordings.

Those had one kind of entry, in JSON. It stood for a file, for a recording, or for both.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa
from msgspec import convert
from msgspec.structs import replace

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, NumericsEntry, Piece, StoredArray
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.sources import Claim, Label, Portion, Source
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.records import RowType

Entry = dict[str, Any]
_ENTRY_ROWS = RowType(pa.schema({"name": pa.string(), "entry": pa.string()}), dict, dict)


class Converted(NamedTuple):
    """The three lists."""

    catalogue: list[Recording]
    sources: list[Source]
    claims: list[Claim]


@dataclass(frozen=True)
class Format3:
    """The pages of its two lists. They are read when one of ours is first asked for."""

    folder: Location
    catalogue: Sequence[str]
    sources: Sequence[str]

    def rows(self, name: str) -> list[Any]:
        """Those of one of the `Converted` lists."""
        return list(getattr(self._converted, name))

    @cached_property
    def _converted(self) -> Converted:
        recordings, sources = (
            list(map(json.loads, Pages(self.folder, _ENTRY_ROWS, names).column("entry")))
            for names in (self.catalogue, self.sources)
        )
        return converted(recordings, sources)


def converted(recordings: Iterable[Entry], joined_sources: Iterable[Entry] = ()) -> Converted:
    """From the entries of recordings, and those of the files that were joined or cut."""
    lists, claimed = Converted([], [], []), defaultdict(list)
    sources = {}
    for entry in joined_sources:
        source = _source(entry)
        sources[source.key] = source
        for start, stop, subject, stay, stem in entry.get("claims", ()):
            lists.claims.append(claim := Claim(*source.key, start, stop, subject, stay))
            claimed[stem].append(claim)
    for entry in recordings:
        recording = _recording(entry)
        if entry["source"]:
            source = _source(entry)
            sources[source.key] = source
            recording = _of_one_source(recording, source)
            claim = Claim(*source.key, 0.0, source.seconds, recording.subject)
            claim = claim._replace(
                is_named=claim.subject != source.name, counts=bool(source.channels)
            )
            lists.claims.extend([claim] if source.channels or not source.place else [])
        else:
            claims = claimed[recording.stem]
            recording = replace(recording, portions=tuple(_portions(recording, claims, sources)))
            for key in {claim.key for claim in claims if not sources[claim.key].labels}:
                sources[key] = _with_label(sources[key], recording.subject, recording.metadata)
        lists.catalogue.append(recording)
    lists.sources.extend(sources.values())
    return lists


def _source(entry: Entry) -> Source:
    """Its labels stay, since the table that gave them may have been another store's."""
    source = Source(
        fingerprint(entry["source"]),
        entry["source"],
        entry["name"],
        entry["part"],
        probes=None if entry["channels"] else (),
        stamp=entry["stamp"],
        status=entry.get("status", "ok"),
        reason=safe_name(entry.get("reason", "")),
        start=entry["start"],
        path=entry.get("path", ""),
        fields=entry.get("fields", {}),
        keys=entry.get("keys", {}),
        header=entry.get("header", {}),
        stated=json.dumps(entry.get("stated", {})),
        erased=tuple(map(tuple, entry.get("erased", ()))),
        **_signals(entry),
    )
    source = replace(source, id=source.first_id())
    if not (subject := entry["subject"]):
        return source
    source = replace(source, label="" if subject == source.own_subject else subject)
    return _with_label(source, subject, entry["metadata"])


def _with_label(source: Source, subject: str, metadata: dict[str, str]) -> Source:
    added = {name: cell for name, cell in metadata.items() if source.facts.get(name) != cell}
    added = {name: cell for name, cell in added.items() if name != "stay"}
    return replace(source, labels=(*source.labels, Label(subject, added))) if added else source


def _recording(entry: Entry) -> Recording:
    fields = dict(entry.get("fields", {}))
    stated = fields.pop("subject", "")
    return Recording(
        entry["name"],
        entry["subject"],
        entry.get("status", "ok"),
        safe_name(entry.get("reason", "")),
        entry.get("warning", ""),
        entry["start"],
        metadata=entry["metadata"],
        facts=entry.get("header", {}) | fields,
        own_subject=stated,
        stated_subject=stated,
        part=entry["part"],
        **_signals(entry),
    )


def _of_one_source(recording: Recording, source: Source) -> Recording:
    portions = (Portion(source.id, 0.0, source.seconds),) if source.channels else ()
    return replace(
        recording,
        portions=portions,
        own_subject=source.own_subject,
        origin=source.origin,
        url=source.url,
    )


def _portions(
    recording: Recording, claims: list[Claim], sources: dict[tuple[str, str], Source]
) -> Iterator[Portion]:
    for claim in claims:
        source = sources[claim.key]
        shift = spans.seconds_between(recording.start, source.start) if source.start else 0.0
        within = spans.shared([claim.span], [(-shift, recording.seconds - shift)])
        yield from (Portion(source.id, *span, shift) for span in within)


def _signals(entry: Entry) -> dict[str, Any]:
    numerics = (convert(one, NumericsEntry) for one in entry.get("numerics", ()))
    return {"channels": tuple(map(_channel, entry["channels"])), "numerics": tuple(numerics)}


def _channel(entry: Entry) -> ChannelEntry:
    """It had either an array of its own, or pieces."""
    if entry["array"]:
        channel = convert(entry, StoredArray).as_channel(
            entry["name"], entry["signal"], entry["units"]
        )
        return replace(channel, site=entry.get("site", ""))
    pieces = convert(entry.get("pieces", ()), tuple[Piece, ...])
    return replace(convert(entry | {"pieces": ()}, ChannelEntry), pieces=pieces)

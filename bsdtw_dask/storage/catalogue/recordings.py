"""Recordings: portions of sources, with a name and a subject. Planning reads these alone."""

from typing import Annotated, Any

import pyarrow as pa
from msgspec import Struct, field

from bsdtw_dask.fingerprints import fingerprint_of_text
from bsdtw_dask.storage.catalogue.channels import ARRAY_NAMES, Signals, names_of
from bsdtw_dask.storage.catalogue.sources import Portion
from bsdtw_dask.storage.records import RowType, means, to_json, url_as_cell, url_from_cell
from bsdtw_dask.storage.spans import ClockStep


class Recording(Signals, frozen=True):
    """Channels of one subject on one clock; or a source that gives none, with the reason."""

    name: Annotated[str, means("unique within the store")]
    subject: Annotated[str, means("whose it is; empty if that is in doubt")]
    status: Annotated[str, means("ok; or failed or skipped, and then it has no channels")] = "ok"
    reason: Annotated[str, means("why the status is not ok")] = ""
    warning: Annotated[str, means("what joining found that gives reason to doubt it")] = ""
    start: Annotated[str, means("ISO 8601 date and time of the first sample, or empty")] = ""
    clock_steps: Annotated[tuple[ClockStep, ...], means("as the series have them")] = ()
    portions: Annotated[tuple[Portion, ...], means("the seconds of sources that it holds")] = ()
    metadata: Annotated[dict[str, str], means("its facts, and those of the subject table")] = field(
        default_factory=dict
    )
    facts: Annotated[dict[str, str], means("the metadata that its files and paths gave")] = field(
        default_factory=dict
    )
    own_subject: Annotated[str, means("its subject, but for a subject table")] = ""
    stated_subject: Annotated[str, means("the same, if a path, key or admission states it")] = ""
    origin: Annotated[str, means("of its source, if it is that and nothing else")] = ""
    url: Annotated[str, means("likewise")] = ""
    part: Annotated[str, means("the end of its name, if its file or stay gives several")] = ""

    @property
    def stem(self) -> str:
        """Its name without its part."""
        return self.name.removesuffix(f"/{self.part}") if self.part else self.name


class Problem(Struct, frozen=True):
    """A recording that gave no result."""

    recording: str
    status: str
    """Either "failed", or "skipped" if it is sound but holds nothing that was asked for."""
    reason: str
    source: str = ""
    """The file, if the problem was in reading it or in saying whose it is."""


def _encode(recording: Recording) -> dict[str, Any]:
    """With the columns by which the list is searched."""
    return _AS_ANNOTATED.encode(recording) | {
        "url": url_as_cell(recording.url),
        "arrays": names_of(recording.arrays),
        "sources": [portion.source for portion in recording.portions],
        "content": recording.content,
        "fingerprint": fingerprint_of_text(to_json(recording)),
    }


def _decode(row: dict[str, Any]) -> Recording:
    return _AS_ANNOTATED.decode(row | {"url": url_from_cell(row["url"])})


_AS_ANNOTATED = RowType.of(Recording)
RECORDING_ROWS = RowType(
    _AS_ANNOTATED.schema_with(
        arrays=ARRAY_NAMES,
        sources=pa.list_(pa.string()),
        content=pa.string(),
        fingerprint=pa.string(),
    ),
    _encode,
    _decode,
)

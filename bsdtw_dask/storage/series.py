"""A series: the beats of one channel, or a recording that gave none."""

import dataclasses
import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct, field
from numpy.typing import NDArray

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.methods.engine.counts import TimeCounts
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.reasons import without_secrets
from bsdtw_dask.storage.records import RowType, cells_of
from bsdtw_dask.storage.spans import ClockStep
from bsdtw_dask.storage.variables import SERIES

DIGEST_JOINER = "+"
"""Between the fingerprint of a series' own samples and that of its companions'."""
WITH_PRESSURES = 0.95


class Figures(Struct, frozen=True):
    """The variables of a series that follow from its beats. None is unknown."""

    beat_count: float = 0
    usable_intervals: float | None = 0
    rise_seconds: float | None = 0
    usable_seconds: float = 0
    missing_seconds: float = 0
    flat_seconds: float = 0
    clipped_seconds: float = 0
    noise_seconds: float = 0
    excluded_seconds: float = 0
    """Those of the `noise_seconds` that a reviewer excluded."""
    inverted_seconds: float = 0
    pulseless_beats: float | None = None
    pressure_share: float | None = None
    mean_systole: float | None = None
    unsettled_share: float | None = None


class Segment(Struct, frozen=True):
    """About an hour of a series. Under its key, each table holds a row for each of its beats."""

    key: str
    beats: int
    reviewed_key: str
    """The key of its beats as the edits leave them; without any, its own."""
    reviewed_beats: int

    @classmethod
    def unedited(cls, key: str, beats: int) -> "Segment":
        """As the detector found it."""
        return cls(key, beats, key, beats)


class Tally(Struct, frozen=True):
    """What the engine found in one segment, so that growth need not find it again."""

    inputs: str
    """The fingerprint of the samples and the settings that it was found from."""
    beats: int
    counts: TimeCounts

    @property
    def key(self) -> str:
        """That of the segment. Other libraries may find other beats, which need other features."""
        return fingerprint(self.inputs, self.beats)


class Placed(Struct, frozen=True):
    """The seconds of a series that come from one stored array."""

    key: str
    start: float
    stop: float

    @property
    def span(self) -> tuple[float, float]:
        """Its start and its stop."""
        return self.start, self.stop


class Name(NamedTuple):
    """What tells a series from the others in a store."""

    recording: str
    channel: str
    signal: str


class Series(Struct):
    """One row of the list of series. `variables.SERIES` says what most fields mean."""

    recording: str
    subject: str
    channel: str = ""
    signal: str = ""
    status: str = "ok"
    reason: str = ""
    start: str = ""
    clock_steps: list[ClockStep] = []
    """The wall clock shows the start, plus the seconds since, less the shift of each step so far.

    A start with an offset counts as UTC, so a stated zone's offset is a step before the start.
    """
    fs: float | None = None
    duration: float | None = None
    digest: str = ""
    units: str | None = None
    """Of the channels that it was found from; None if its store did not record them."""
    site: str = ""
    """Of a pressure, if its name or the settings say."""
    origin: str = ""
    entry: str = ""
    """The fingerprint of the catalogue's entry from which it was planned."""
    header: dict[str, str] = {}
    metadata: dict[str, str] = {}
    warning: str = ""
    pieces: list[Placed] = []
    """Where the pieces of its channels lie; none if it is of one whole array."""
    arrival: int | None = None
    """Its rank in the Zarr view; None until it has one."""
    found_by: str = ""
    algorithm: str = ""
    template: list[float] | None = None
    segments: list[Segment] = []
    """None of them is empty, unless it is the only one."""
    tallies: list[Tally] = []
    """Of each segment but the last, with the empty ones."""
    detected: Figures = field(default_factory=Figures)
    reviewed: Figures = field(default_factory=Figures)
    edits: str = ""
    """The fingerprint of the edits that `reviewed` and the segments have taken in."""
    derived: dict[str, list[str]] = {}
    """The keys of its rows in each derived table."""

    @property
    def name(self) -> Name:
        """Equal for a series and the one that takes its place when its samples change."""
        return Name(self.recording, self.channel, self.signal)

    @property
    def identity(self) -> tuple[str, ...]:
        """Equal only for the same samples under the same name."""
        return *self.name, self.digest

    @property
    def all_pieces(self) -> list[Placed]:
        """Its pieces, or the one that its whole array is."""
        return self.pieces or [Placed(own_digest(self.digest), 0.0, self.duration or 0.0)]

    @property
    def keys(self) -> list[str]:
        """All that it refers to, in any table. `keys_of` gives the same for Arrow rows."""
        of_beats = (key for one in self.segments for key in {one.key, one.reviewed_key})
        return [*of_beats, *(key for keys in self.derived.values() for key in keys)]

    def extends(self, earlier: "Series") -> bool:
        """Whether it is made of all the arrays that another was, as it is when it has grown."""
        then, now = ({one.key for one in series.all_pieces} for series in (earlier, self))
        return then <= now and own_digest(self.digest) != own_digest(earlier.digest)

    def take_beats_of(self, other: "Series") -> None:
        """Keep these labels, and take all else from a series of the same samples."""
        for name in _OF_BEATS:
            setattr(self, name, getattr(other, name))


_OF_BEATS = (
    *("arrival", "found_by", "algorithm", "template", "segments", "tallies"),
    *("detected", "reviewed", "edits", "derived"),
)


def pressure_warning(share: float) -> str:
    """For a line of whose usable beats less than `WITH_PRESSURES` have pressures."""
    which = f"{1 - share:.0%} of its beats have" if share else "its beats have"
    return (
        f"its values are not plainly mmHg, so {which} no pressures; a settings file can state its "
        "units and scale"
    )


def digest_of(channels: Iterable[ChannelEntry]) -> str:
    """One fingerprint for the samples of a series."""
    return fingerprint([channel.digest for channel in channels])


def pieces_of(channels: Sequence[ChannelEntry]) -> list[Placed]:
    """For `Series.pieces`. A whole array has the key that is the digest of a series of it alone."""
    if len(channels) == 1 and channels[0].is_one_array:
        return []
    return [
        Placed(fingerprint([piece.key]), piece.at / channel.fs, piece.stop / channel.fs)
        for channel in channels
        for piece in channel.pieces
    ]


def own_digest(digest: str) -> str:
    """A series' fingerprint without its companions'."""
    return digest.partition(DIGEST_JOINER)[0]


def _encode(series: Series) -> dict[str, Any]:
    return _AS_ANNOTATED.encode(series) | {
        "reason": series.reason and without_secrets(series.reason)
    }


def _from_format_3(page: Any) -> Any:
    """Its header was JSON. Its tallies were of an earlier algorithm, and so are of no use."""
    new: dict[str, Any] = {"tallies": [], "derived": {}, "clock_steps": []}
    rows = cells_of(page.drop_columns("settled"))
    for figures in (row[name] for row in rows for name in ("detected", "reviewed")):
        figures["excluded_seconds"] = 0.0
    return _AS_ANNOTATED.table([row | new | {"header": json.loads(row["header"])} for row in rows])


_AS_ANNOTATED = RowType.of(Series)
SERIES_ROWS = dataclasses.replace(_AS_ANNOTATED, encode=_encode, migrate=_from_format_3)


def variable_of(column: Any, variable: str) -> NDArray[Any]:
    """A variable of some series, from its Arrow column or from that of their figures."""
    if variable == "template":
        from bsdtw_dask.methods.templates.template import POINTS

        values = np.full((len(column), POINTS), np.nan, np.float32)
        values[column.is_valid().to_numpy()] = (
            pc.list_flatten(column).to_numpy().reshape(-1, POINTS)
        )
        return values
    if variable == "header":
        return np.array([json.dumps(dict(pairs)) for pairs in column.to_pylist()], object)
    if column.type == pa.string():
        return texts_of(column)
    values = (
        pc.struct_field(column, variable) if pa.types.is_struct(column.type) else column
    ).to_numpy()
    return values.astype(SERIES[variable].dtype) if variable in SERIES else values


def texts_of(column: Any) -> NDArray[Any]:
    """An Arrow column of text as Python's strings. Equal cells share one, which saves memory."""
    coded = column.combine_chunks().dictionary_encode("encode")
    return coded.dictionary.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()]


def metadata_cells_of(column: Any) -> dict[str, NDArray[Any]]:
    """The cells of each field of metadata, in the order in which the fields first appear."""
    pairs = column.cast(pa.list_(pa.struct({"key": pa.string(), "value": pa.string()})))
    rows = pc.list_parent_indices(pairs).to_numpy()
    pairs = pc.list_flatten(pairs)
    fields = pc.struct_field(pairs, "key").combine_chunks().dictionary_encode()
    cells = np.full((len(fields.dictionary), len(column)), "", object)
    cells[fields.indices.to_numpy(), rows] = texts_of(pc.struct_field(pairs, "value"))
    return dict(zip(fields.dictionary.to_pylist(), cells, strict=True))


def segments_of(column: Any) -> Any:
    """An Arrow table of the segments of some series, in order, with the `series` of each."""
    segments = pa.Table.from_struct_array(pc.list_flatten(column).combine_chunks())
    return segments.append_column("series", pc.list_parent_indices(column))


def derived_of(column: Any) -> Any:
    """An Arrow table of the `keys` that some series have in each `table`, with the `series`."""
    pairs = column.cast(pa.list_(pa.struct({"key": pa.string(), "value": pa.list_(pa.string())})))
    tables, keys = pc.list_flatten(pairs).flatten()
    return pa.table({"table": tables, "keys": keys, "series": pc.list_parent_indices(pairs)})


def keys_of(series: Any) -> Any:
    """Every key that some series refer to, from their Arrow columns `segments` and `derived`."""
    segments = segments_of(series["segments"])
    derived = pc.list_flatten(derived_of(series["derived"])["keys"])
    edited = segments["reviewed_key"].filter(
        pc.not_equal(segments["key"], segments["reviewed_key"])
    )
    return pa.chunked_array([*segments["key"].chunks, *edited.chunks, *derived.chunks], pa.string())

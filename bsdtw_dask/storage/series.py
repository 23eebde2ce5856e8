"""A series: the beats of one channel, or a recording that gave none."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.names import COUNTED_STATES
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.pages import RowType
from bsdtw_dask.storage.reasons import without_secrets
from bsdtw_dask.storage.variables import SERIES

DIGEST_JOINER = "+"
"""Between the fingerprint of a series' own samples and that of its companions'."""
WITH_PRESSURES = 0.95
Figures = dict[str, Any]
NO_FIGURES: Figures = {"beat_count": 0, "usable_intervals": 0, "rise_seconds": 0}
NO_FIGURES |= {f"{state}_seconds": 0 for state in COUNTED_STATES} | {"pulseless_beats": None}
NO_FIGURES |= {"pressure_share": None, "mean_systole": None, "unsettled_share": None}
"""The variables of a series that follow from its beats. None is unknown."""


class Segment(NamedTuple):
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


class Placed(NamedTuple):
    """The seconds of a series that come from one stored array."""

    key: str
    start: float
    stop: float


@dataclass(slots=True)
class Series:
    """One row of the list of series. `variables.SERIES` says what most fields mean."""

    recording: str
    subject: str
    channel: str = ""
    signal: str = ""
    status: str = "ok"
    reason: str = ""
    start: str = ""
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
    header: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, str] = field(default_factory=dict)
    warning: str = ""
    pieces: list[Placed] = field(default_factory=list)
    """Where the pieces of its channels lie; none if it is of one whole array."""
    arrival: int | None = None
    """Its rank in the Zarr view; None until it has one."""
    found_by: str = ""
    algorithm: str = ""
    template: list[float] | None = None
    segments: list[Segment] = field(default_factory=list)
    """None of them is empty, unless it is the only one."""
    settled: str = ""
    """JSON: what was counted in each segment but the last, so that growth need not repeat it."""
    detected: Figures = field(default_factory=NO_FIGURES.copy)
    reviewed: Figures = field(default_factory=NO_FIGURES.copy)
    edits: str = ""
    """The fingerprint of the edits that `reviewed` and the segments have taken in."""

    @property
    def identity(self) -> tuple[str, str, str, str]:
        """Equal only for the same samples under the same name."""
        return self.recording, self.channel, self.signal, self.digest

    @property
    def all_pieces(self) -> list[Placed]:
        """Its pieces, or the one that its whole array is."""
        return self.pieces or [Placed(own_digest(self.digest), 0.0, self.duration or 0.0)]

    def extends(self, earlier: "Series") -> bool:
        """Whether it is made of all the arrays that another was, as it is when it has grown."""
        then, now = ({one.key for one in series.all_pieces} for series in (earlier, self))
        return then <= now and own_digest(self.digest) != own_digest(earlier.digest)

    def take_beats_of(self, other: "Series") -> None:
        """Keep these labels, and take all else from a series of the same samples."""
        for name in self.__slots__[self.__slots__.index("arrival") :]:
            setattr(self, name, getattr(other, name))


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
    if len(channels) == 1 and channels[0].array:
        return []
    return [
        Placed(fingerprint([piece.key]), piece.at / channel.fs, piece.stop / channel.fs)
        for channel in channels
        for piece in channel.all_pieces
    ]


def own_digest(digest: str) -> str:
    """A series' fingerprint without its companions'."""
    return digest.partition(DIGEST_JOINER)[0]


def _encode(series: Series) -> dict[str, Any]:
    return {name: getattr(series, name) for name in series.__slots__} | {
        "reason": series.reason and without_secrets(series.reason),
        "header": json.dumps(series.header, sort_keys=True),
        "metadata": sorted(series.metadata.items()),
        "segments": [segment._asdict() for segment in series.segments],
        "pieces": [piece._asdict() for piece in series.pieces],
    }


def _decode(row: dict[str, Any]) -> Series:
    row |= {"header": json.loads(row["header"]), "metadata": dict(row["metadata"])}
    row["segments"] = [Segment(**segment) for segment in row["segments"]]
    row["pieces"] = [Placed(**piece) for piece in row["pieces"]]
    return Series(**row)


_TEXT, _COUNT, _NUMBER = pa.string(), pa.int64(), pa.float64()
_SEGMENT = pa.struct(zip(Segment._fields, (_TEXT, _COUNT, _TEXT, _COUNT), strict=True))
_TYPES = dict.fromkeys(("detected", "reviewed"), pa.struct(dict.fromkeys(NO_FIGURES, _NUMBER)))
_TYPES |= {"fs": _NUMBER, "duration": _NUMBER, "metadata": pa.map_(_TEXT, _TEXT), "arrival": _COUNT}
_TYPES |= {"template": pa.list_(_NUMBER), "segments": pa.list_(_SEGMENT)}
_TYPES["pieces"] = pa.list_(pa.struct({"key": _TEXT, "start": _NUMBER, "stop": _NUMBER}))
SERIES_ROWS = RowType(
    pa.schema({name: _TYPES.get(name, _TEXT) for name in Series.__slots__}), _encode, _decode
)


def variable_of(table: Any, name: str, figures: str) -> NDArray[Any]:
    """A variable of some series, with their "detected" or their "reviewed" `figures`."""
    if name == "template":
        from bsdtw_dask.methods.templates.template import POINTS

        values = np.full((len(table), POINTS), np.nan, np.float32)
        known = pc.list_flatten(table[name]).to_numpy().reshape(-1, POINTS)
        values[table[name].is_valid().to_numpy()] = known
        return values
    values = (
        pc.struct_field(table[figures], name) if name in NO_FIGURES else table[name]
    ).to_numpy()
    return (
        values
        if values.dtype == object or name not in SERIES
        else values.astype(SERIES[name].dtype)
    )


def metadata_cells_of(table: Any) -> dict[str, NDArray[Any]]:
    """The cells of each field of metadata, in the order in which the fields first appear."""
    pairs = table["metadata"].cast(pa.list_(pa.struct({"key": _TEXT, "value": _TEXT})))
    rows, pairs = pc.list_parent_indices(pairs).to_numpy(), pc.list_flatten(pairs).combine_chunks()
    fields = pairs.field("key").dictionary_encode()
    cells = np.full((len(fields.dictionary), len(table)), "", object)
    cells[fields.indices.to_numpy(), rows] = pairs.field("value").to_numpy(zero_copy_only=False)
    return dict(zip(fields.dictionary.to_pylist(), cells, strict=True))


def segments_of(table: Any) -> Any:
    """An Arrow table of the segments of some series, in order, with the `series` of each."""
    segments = pa.Table.from_struct_array(pc.list_flatten(table["segments"]).combine_chunks())
    return segments.append_column("series", pc.list_parent_indices(table["segments"]))

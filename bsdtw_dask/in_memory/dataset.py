"""Beats that were found in memory, as the dataset that `open_results` would give."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.names import LABELS, UNNAMED
from bsdtw_dask.storage.doubtful import shown_beats
from bsdtw_dask.storage.variables import BEAT, SERIES, SHOWN_BEAT, Variable
from bsdtw_dask.tables.beats import landmark_channels
from bsdtw_dask.tables.clocks import ENCODING, parse_clock
from bsdtw_dask.tables.columns import BEATS
from bsdtw_dask.tables.labelled import LabelledDataset
from bsdtw_dask.tables.labels import METADATA, typed_metadata
from bsdtw_dask.version import __version__


class Labels(NamedTuple):
    """Whose one series is."""

    recording: str
    subject: str
    channel: str
    signal: str
    start: str = ""
    metadata: Mapping[str, str] = {}

    @classmethod
    def unnamed(cls, signal: str) -> "Labels":
        """For samples that come without any. Their channel is called after their signal."""
        return cls(UNNAMED, UNNAMED, signal.upper(), signal)


def provenance(settings: Settings) -> dict[str, Any]:
    """Attributes that say how beats were found. They are text, so that NetCDF can hold them."""
    return {"version": __version__, "settings": json.dumps(settings.stated())}


def with_all_columns(beats: Sequence[Beats]) -> Beats:
    """Those of some series, end to end. As in a store, a column that one lacks is NaN."""
    return {
        name: np.concatenate([own[name] if name in own else np.nan * own["time"] for own in beats])
        for name in {*BEAT, *(name for own in beats for name in own)}
    }


def as_results(
    labels: Sequence[Labels],
    beats: Sequence[Beats],
    keep_doubtful: bool,
    attributes: dict[str, Any],
) -> xr.Dataset:
    """The dataset of all beats of some series."""
    counts = [len(own["time"]) for own in beats]
    return as_dataset(
        labels, counts, shown_beats(with_all_columns(beats), keep_doubtful), attributes
    )


def as_dataset(
    labels: Sequence[Labels], counts: Sequence[int], shown: Beats, attributes: dict[str, Any]
) -> xr.Dataset:
    """From the columns that users are shown, with so many beats of each series."""
    values = {name: _variable(SHOWN_BEAT[name], column) for name, column in shown.items()}

    def each(cells: Any) -> Any:
        return cells.repeat(counts) if len(cells) > 1 else np.broadcast_to(cells, counts)

    texts = {name: np.array([getattr(one, name) for one in labels], object) for name in LABELS}
    coordinates = {name: _variable(SERIES[name], each(cells)) for name, cells in texts.items()}
    starts = each(np.array([parse_clock(one.start) for one in labels], "datetime64[us]"))
    clock = starts + np.rint(1e6 * shown["time"]).astype("timedelta64[us]")
    coordinates["clock"] = _variable(BEATS["clock"], clock, ENCODING)
    if any(one.signal == "multi" for one in labels):
        channels = landmark_channels(texts["channel"], np.array(counts), shown["landmark_index"])
        coordinates["landmark_channel"] = _variable(BEATS["landmark_channel"], channels)
    names = {name for one in labels for name in one.metadata}
    cells = {n: np.array([one.metadata.get(n, "") for one in labels], object) for n in names}
    for name, column in typed_metadata(cells).items():
        coordinates[name] = xr.Variable("beat", each(column), {"long_name": METADATA})
    return LabelledDataset(values | coordinates, attrs=attributes).set_coords(list(coordinates))


def _variable(column: Variable, values: Any, encoding: Any = None) -> xr.Variable:
    """Checking the values would take xarray longer than finding the beats of a short signal."""
    return xr.Variable(("beat",), column.cast(values), column.attributes, encoding, fastpath=True)

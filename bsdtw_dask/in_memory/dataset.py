"""Beats that were found in memory, as the dataset that `open_results` would give."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.names import LABELS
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


def provenance(settings: Settings) -> dict[str, Any]:
    """Attributes that say how beats were found. They are text, so that NetCDF can hold them."""
    return {"version": __version__, "settings": json.dumps(settings.stated())}


def as_dataset(beats: Beats, attributes: dict[str, Any]) -> xr.Dataset:
    """Beats with their units and meanings, and without labels."""
    variables = {name: SHOWN_BEAT[name].shown(column) for name, column in beats.items()}
    return xr.Dataset(variables, attrs=attributes)


def as_results(
    labels: Sequence[Labels],
    beats: Sequence[Beats],
    keep_doubtful: bool,
    attributes: dict[str, Any],
) -> xr.Dataset:
    """The beats of some series, end to end. As in a store, a column that one lacks is NaN."""
    counts = np.array([len(own["time"]) for own in beats])
    joined = {
        name: np.concatenate([own[name] if name in own else np.nan * own["time"] for own in beats])
        for name in {*BEAT, *(name for own in beats for name in own)}
    }
    values = {n: _variable(SHOWN_BEAT[n], c) for n, c in shown_beats(joined, keep_doubtful).items()}

    def each(cells: Any) -> Any:
        return cells.repeat(counts) if len(cells) > 1 else np.broadcast_to(cells, counts)

    texts = {name: np.array([getattr(one, name) for one in labels], object) for name in LABELS}
    coordinates = {name: _variable(SERIES[name], each(cells)) for name, cells in texts.items()}
    starts = each(np.array([parse_clock(one.start) for one in labels], "datetime64[us]"))
    clock = starts + np.rint(1e6 * joined["time"]).astype("timedelta64[us]")
    coordinates["clock"] = _variable(BEATS["clock"], clock, ENCODING)
    if any(one.signal == "multi" for one in labels):
        channels = landmark_channels(texts["channel"], counts, joined["landmark_index"])
        coordinates["landmark_channel"] = _variable(BEATS["landmark_channel"], channels)
    names = {name for one in labels for name in one.metadata}
    cells = {n: np.array([one.metadata.get(n, "") for one in labels], object) for n in names}
    for name, column in typed_metadata(cells).items():
        coordinates[name] = xr.Variable("beat", each(column), {"long_name": METADATA})
    return LabelledDataset(values | coordinates, attrs=attributes).set_coords(list(coordinates))


def _variable(column: Variable, values: Any, encoding: Any = None) -> xr.Variable:
    """Checking the values would take xarray longer than finding the beats of a short signal."""
    return xr.Variable(("beat",), column.cast(values), column.attributes, encoding, fastpath=True)

"""Beats, with their features if wanted, from samples as they arrive."""

from collections.abc import Iterable, Iterator

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.epochs import epoch_grid
from bsdtw_dask.methods.engine.streaming import StreamBuffer
from bsdtw_dask.methods.features.definitions import Feature, measure_features
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.names import ARTEFACTS, LONGEST_INTERVAL
from bsdtw_dask.storage.doubtful import ArrivingBeats, of_usable_beats
from bsdtw_dask.storage.parts import Columns


def live_beats(
    blocks: Iterable[Doubles],
    fs: float,
    signal: str,
    units: str,
    site: str,
    settings: Settings,
    features: list[Feature],
    keep_doubtful: bool,
) -> Iterator[Columns]:
    """First a table with no rows, which names the columns; then each beat as it becomes final."""
    buffer, grid = StreamBuffer(fs, signal, settings, units, site), epoch_grid(settings)
    kept = round((grid.length + grid.after + 2 * LONGEST_INTERVAL) * fs) if features else 0
    recent, arriving = np.empty(0), ArrivingBeats(keep_doubtful)

    def described(beats: Columns) -> Columns:
        offset = buffer.received - len(recent)
        read = as_level(lambda a, b: recent[max(a - offset, 0) : b - offset], fs, signal, units)
        table = arriving.shown(beats)
        table["artefact"] = np.array([ARTEFACTS[int(code)] or None for code in beats["artefact"]])
        flags = table["premature"].tolist()
        table["premature"] = np.array([bool(one) if one == one else None for one in flags], object)
        if features:
            values = measure_features(read, fs, beats, features)
            values = values if keep_doubtful else of_usable_beats(values, beats["quality"])
            table |= {feature.name: row for feature, row in zip(features, values, strict=True)}
        return table

    yield described(buffer.no_beats)
    for block in blocks:
        if features:
            recent = np.concatenate([recent[-kept:], block])
        if len((beats := buffer.push(block))["time"]):
            yield described(beats)
    yield described(buffer.flush())

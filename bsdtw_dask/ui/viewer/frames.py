"""What the routes `/frame` and `/features.csv` give to programs, for one channel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bsdtw_dask.analysis.tables import as_arrow
from bsdtw_dask.methods.features import definitions
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.names import LONGEST_INTERVAL, PRESSURES, order_columns
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.ui.drawing import svg
from bsdtw_dask.ui.drawing.excerpt import Excerpt
from bsdtw_dask.ui.viewer.tracks import Track

LONGEST_VIEW, TREND_SECONDS = 300.0, 600.0


def frame(track: Track, signal: str, start: float, seconds: float) -> dict[str, Any]:
    """One stretch as SVG, with its beats as text."""
    seconds = min(max(seconds, 1), LONGEST_VIEW)
    growing, duration = track.growing, track.samples / track.fs
    first = round(max(min(start, duration - seconds), 0) * track.fs)
    start, stop = first / track.fs, first / track.fs + seconds
    left = max(min(start + (seconds - TREND_SECONDS) / 2, duration - TREND_SECONDS), 0)
    limits = left, max(min(left + TREND_SECONDS, duration), stop)
    beats = track.beats(signal, limits[0] - LONGEST_INTERVAL, limits[1] + LONGEST_INTERVAL)
    excerpt = Excerpt(
        track.read(first, round(stop * track.fs)),
        track.fs,
        start,
        stop,
        beats,
        track.is_fused(signal),
    )

    shown = (beats["time"] >= start) & (beats["time"] < stop)
    columns = {
        "time (s)": (beats["time"], 3),
        "IBI (ms)": (1000 * beats["ibi"], 0),
        "quality": (beats["quality"], 2),
    }
    if signal == "abp":
        columns |= {f"{name.upper()} (mmHg)": (beats[name], 1) for name in PRESSURES}
    cells = [
        ["" if np.isnan(v) else f"{v:.{digits}f}" for v in values[shown]]
        for values, digits in columns.values()
    ]
    within = (beats["time"] >= limits[0]) & (beats["time"] <= limits[1])
    return {
        "waveform": svg.waveform(excerpt, 320),
        "trend": svg.trend(
            {name: column[within] for name, column in beats.items()}, limits, (start, stop)
        ),
        "trendLimits": limits,
        "headings": list(columns),
        "rows": list(zip(*cells, strict=True)),
        "start": start,
        "duration": duration,
        "fs": track.fs,
        "signal": signal,
        "growing": growing,
        "warning": track.failure,
    }


def feature_batches(track: Track, signal: str) -> Iterator[Any]:
    """Every beat's landmarks and features, ten minutes at a time."""
    chosen = definitions.features_in(definitions.FAMILIES)
    read = as_level(track.read, track.fs, signal, units_of(track.name, track.units))
    for start in np.arange(0, max(track.samples / track.fs, 1), definitions.BLOCK_SECONDS):
        beats = track.beats(signal, start, start + definitions.BLOCK_SECONDS)
        values = definitions.measure_features(read, track.fs, beats, chosen)
        columns = beats | {feature.name: row for feature, row in zip(chosen, values, strict=True)}
        yield pa.record_batch({n: as_arrow(n, columns[n]) for n in order_columns(columns)})

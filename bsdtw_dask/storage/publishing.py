"""Writing a results store. Chunks come first, and the root that declares them finished last."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.methods.engine.epochs import Tally
from bsdtw_dask.methods.templates.patterns import POINTS
from bsdtw_dask.names import TALLIED
from bsdtw_dask.storage import staging
from bsdtw_dask.storage.arrays import Metadata, describe, write_chunk
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import INNER_COHORT, Columns, Results
from bsdtw_dask.storage.root import RESULTS, empty, write_root
from bsdtw_dask.storage.variables import BEAT, OWNER, SERIES, WEIGHT

CHUNK = 2**18
"""Beats: 2 MB a column, or some two days of one channel."""


@dataclass(slots=True)
class Row:
    """One series, as the table of series holds it."""

    recording: str
    subject: str
    channel: str = ""
    signal: str = ""
    status: str = "ok"
    reason: str = ""
    start: str = ""
    fs: float = np.nan
    duration: float = np.nan
    digest: str = ""
    metadata: dict[str, str] = field(default_factory=dict)
    beat_count: int = 0
    tally: Tally = field(default_factory=Tally)


class Slice(NamedTuple):
    """Beats `first` to `stop` of a staged piece, and their series."""

    stored: staging.Stored
    first: int
    stop: int
    series: int


def beat_arrays(count: int, weights: int) -> dict[str, Metadata]:
    """The metadata of every variable on the dimension `beat`."""
    variables = [*BEAT.values(), *list(WEIGHT.values())[:weights], OWNER]
    return {v.name: describe(v, (count,), (min(count, CHUNK),)) for v in variables}


def begin(results: Location, attributes: dict[str, Any], keep: bool = True) -> None:
    """Declare the store unfinished; then delete what was published, and unless `keep` the rest."""
    write_root(results, RESULTS, attributes | {"status": "incomplete"}, {})
    empty(results, (INNER_COHORT, staging.FOLDER) if keep else ())


def write_beats(
    results: Location, arrays: dict[str, Metadata], first: int, slices: Sequence[Slice]
) -> None:
    """Gather one chunk of every column from the staged pieces. No other task touches it."""
    tables = staging.fetch(results, [part.stored for part in slices])
    for name, metadata in arrays.items():
        parts = [
            table[name][part.first : part.stop]
            if name in table
            else np.full(part.stop - part.first, part.series if name == OWNER.name else np.nan)
            for part, table in zip(slices, tables, strict=True)
        ]
        values = np.concatenate(parts).astype(metadata["data_type"], copy=False)
        write_chunk(results / name, metadata, first, values)


def series_table(rows: Sequence[Row]) -> Columns:
    """Every variable on the dimension `series`."""
    fields = sorted({name for row in rows for name in row.metadata})
    cells: dict[str, Any] = {
        "usable_intervals": [row.tally.usable_intervals for row in rows],
        "rise_seconds": [row.tally.rise_milliseconds / 1000 for row in rows],
        "template": [row.tally.template or [np.nan] * POINTS for row in rows],
        "metadata": [[row.metadata.get(name, "") for name in fields] for row in rows],
        "field": fields,
    }
    for state in TALLIED:
        cells[f"{state}_seconds"] = [row.tally.milliseconds[state] / 1000 for row in rows]
    return {
        name: np.array(
            cells[name] if name in cells else [getattr(row, name) for row in rows],
            np.dtypes.StringDType() if variable.dtype == "string" else variable.dtype,
        )
        for name, variable in SERIES.items()
    }


def published_tally(results: Results, series: int) -> Tally:
    """What `series_table` was given for a series."""
    milliseconds = {state: round(1000 * results[f"{state}_seconds"][series]) for state in TALLIED}
    template = results["template"][series]
    learned = [] if np.isnan(template).any() else template.tolist()
    return Tally(
        milliseconds,
        int(results["usable_intervals"][series]),
        round(1000 * results["rise_seconds"][series]),
        learned,
        len(learned),
    )


def finish(
    results: Location, attributes: dict[str, Any], arrays: dict[str, Metadata], table: Columns
) -> None:
    """With every chunk of beats in place, write the series and declare the store finished."""
    arrays = dict(arrays)
    for name, values in table.items():
        arrays[name] = describe(SERIES[name], values.shape, values.shape)
        if values.size:
            write_chunk(results / name, arrays[name], 0, values)
    for name, metadata in arrays.items():
        (results / name / "zarr.json").write_json(metadata)
    write_root(results, RESULTS, attributes | {"status": "complete"}, arrays)
    (results / staging.FOLDER).remove()

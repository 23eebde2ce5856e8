"""The table of series as rows, which is how a change to a results store is described."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsdtw_dask.methods.engine.epochs import TimeCounts
from bsdtw_dask.methods.templates.template import POINTS
from bsdtw_dask.storage.reasons import without_secrets
from bsdtw_dask.storage.results import Columns, Results
from bsdtw_dask.storage.staging import Piece
from bsdtw_dask.storage.variables import SERIES
from bsdtw_dask.version import __version__


def figures_of(pieces: Sequence[Piece] = ()) -> dict[str, Any]:
    """The variables of a series that follow from its beats."""
    tally = TimeCounts()
    for piece in pieces:
        tally.add(piece.tally)
    return {f"{state}_seconds": time / 1000 for state, time in tally.milliseconds.items()} | {
        "beat_count": sum(piece.stored.count for piece in pieces),
        "usable_intervals": tally.usable_intervals,
        "rise_seconds": tally.rise_milliseconds / 1000,
        "pulseless_beats": np.nan if tally.pulseless is None else tally.pulseless,
        "template": tally.template or [np.nan] * POINTS,
        "found_by": __version__,
    }


_NO_FIGURES = figures_of()
_LABELS = [n for n in SERIES if n not in (*_NO_FIGURES, "header", "metadata", "field")]


@dataclass(slots=True)
class Row:
    """One series. Its beats are in the present edition, in staged pieces, or the same in both."""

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
    origin: str = ""
    header: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, str] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=lambda: _NO_FIGURES)
    stored: int | None = None
    """Its row in the present edition."""
    pieces: Sequence[Piece] = ()

    @property
    def count(self) -> int:
        """How many beats it has."""
        return int(self.figures["beat_count"])


def rows_of(results: Results | None) -> list[Row]:
    """An edition's rows, in the order in which they are stored."""
    if results is None:
        return []
    table, names = results.stored, results.stored["field"].tolist()
    cells = {name: table[name].tolist() for name in (*_LABELS, *_NO_FIGURES, "header", "metadata")}
    return [
        Row(
            **{name: cells[name][index] for name in _LABELS},
            header=json.loads(header) if header != "{}" else {},
            metadata={
                n: cell for n, cell in zip(names, cells["metadata"][index], strict=True) if cell
            },
            figures={name: cells[name][index] for name in _NO_FIGURES},
            stored=index,
        )
        for index, header in enumerate(cells["header"])
    ]


def table_of(rows: Sequence[Row]) -> Columns:
    """Every variable on the dimension `series`."""
    fields = sorted({name for row in rows for name in row.metadata})
    cells: dict[str, Any] = {name: [row.figures[name] for row in rows] for name in _NO_FIGURES} | {
        "reason": [row.reason and without_secrets(row.reason) for row in rows],
        "header": [json.dumps(row.header, sort_keys=True) if row.header else "{}" for row in rows],
        "metadata": [[row.metadata.get(name, "") for name in fields] for row in rows],
        "field": fields,
    }
    sizes = {"series": len(rows), "point": POINTS, "field": len(fields)}
    return {
        name: np.array(
            cells[name] if name in cells else [getattr(row, name) for row in rows],
            np.dtypes.StringDType() if variable.dtype == "string" else variable.dtype,
        ).reshape([sizes[dimension] for dimension in variable.dims])
        for name, variable in SERIES.items()
    }

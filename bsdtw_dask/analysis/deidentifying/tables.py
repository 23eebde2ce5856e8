"""A table with pseudonyms and shifted dates. Text goes out only if this file knows its column."""

import dataclasses
import logging
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.analysis.deidentifying.keys import Key
from bsdtw_dask.analysis.deidentifying.metadata import (
    WithheldError,
    deidentified_column,
    is_reading,
    shifted,
)
from bsdtw_dask.errors import InputError
from bsdtw_dask.names import CHANNEL_JOINER
from bsdtw_dask.readers.channels import is_plain_name
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.columns import CLOCK, NUMERICS
from bsdtw_dask.tables.identifying import is_identifying, shared_values
from bsdtw_dask.tables.table import Block, LazyTable

logger = logging.getLogger(__name__)
WARNED = "it has warnings, which the store's owner can read"
"""A warning may name another recording."""
_SAFE_TEXT = ("signal", "status", "units", "site", "kind", "action")
_CHANGED_TEXT = ("recording", "subject", "channel", "landmark_channel", "start", "warnings", "name")
_SETTINGS = ("method", "polarity", "ensemble_size", "live", "accelerometer", "ecg", "signal")


def _shared_labels(table: LazyTable, series: NDArray[np.int64], subjects: Any) -> Iterator[str]:
    """Those of a user's labels of rows that only name groups, as `baseline` does."""
    blocks = (
        [block() for block in table.blocks(table.row_labels, series)] if table.row_labels else []
    )
    for name in table.row_labels if blocks else ():
        cells, owners = (np.concatenate([rows[n] for rows in blocks]) for n in (name, "series"))
        filled = {cell for cell in cells.tolist() if cell is not None and cell == cell}
        if not is_identifying(name) and filled <= shared_values(cells, subjects[owners]):
            yield name
        else:
            logger.warning("%s is left out: it may tell who a subject is", name)


class Deidentifier:
    """It changes the tables of one store, under one key."""

    def __init__(self, results: Results, key: Key) -> None:
        self._key = key
        self._subjects = dict(
            zip(results["recording"].tolist(), results["subject"].tolist(), strict=True)
        )

    @cached_property
    def places(self) -> dict[str, int]:
        """Where the rows of each recording belong, by its pseudonym."""
        pairs = sorted(
            (self._key.pseudonym("subject", subject), self._key.pseudonym("recording", name))
            for name, subject in self._subjects.items()
        )
        return {recording: place for place, (_, recording) in enumerate(pairs)}

    def table(self, table: LazyTable, named: Collection[str]) -> LazyTable:
        """Metadata that cannot go out is left out, or is refused if the user has `named` it."""
        recordings = table.of_series["recording"]
        # An edit may outlast its recording.
        subjects = np.array([self._subjects.get(name, "") for name in recordings.tolist()], object)
        series = table.series[subjects[table.series] != ""]
        changed = self._labels(table, recordings, subjects)
        changed |= self._metadata(table, series, subjects, named)
        shared = {*_shared_labels(table, series, subjects)}
        columns = {
            name: column
            for name, column in table.columns.items()
            if name not in table.metadata
            and (
                name in shared
                if name in table.row_labels
                else column.dtype != "string" or name in (*_SAFE_TEXT, *_CHANGED_TEXT)
            )
        }
        for name in (name for name in table.metadata if name in changed):
            dtype = "string" if changed[name].dtype == object else "float64"
            columns[name] = dataclasses.replace(table.columns[name], dtype=dtype)
        shifts = np.array([self._key.shift(subject) for subject in subjects], "timedelta64[us]")

        def changing(block: Block) -> Columns:
            return self._rows(table, dict(block()), recordings, subjects, shifts)

        def blocks(names: Sequence[str], series: NDArray[np.int64]) -> Iterator[Block]:
            return (partial(changing, block) for block in table.blocks(names, series))

        of_series = {n: cells for n, cells in (table.of_series | changed).items() if n in columns}
        metadata = tuple(name for name in table.metadata if name in columns)
        return LazyTable(columns, of_series, series, blocks, metadata, table.explain)

    def provenance(self, about: dict[str, Any]) -> dict[str, Any]:
        """Without what the user typed, such as a tag or a channel, and with a keyed fingerprint."""
        return about | {
            "settings": {name: about["settings"].get(name) for name in _SETTINGS},
            "tag": about["tag"] and self._key.pseudonym("tag", about["tag"]),
            "fingerprint": self._key.pseudonym("beats", about["fingerprint"]),
            "deidentified": self._key.pseudonym("key"),
        }

    def _labels(self, table: LazyTable, recordings: Any, subjects: Any) -> Columns:
        key, known = self._key, table.of_series
        changed: dict[str, Any] = {
            "recording": [key.pseudonym("recording", name) for name in recordings.tolist()],
            "subject": [key.pseudonym("subject", name) for name in subjects.tolist()],
        }
        if "channel" in known:
            changed["channel"] = list(map(self._channel, known["channel"], recordings))
        if "start" in known and table.columns["start"].dtype == "string":
            starts = zip(known["start"], subjects, strict=True)
            changed["start"] = [text and shifted(text, key.shift(whose)) for text, whose in starts]
        if "warnings" in known:
            changed["warnings"] = [text and WARNED for text in known["warnings"]]
        return {name: np.array(cells, object) for name, cells in changed.items() if name in known}

    def _channel(self, name: str | None, recording: str) -> str | None:
        """A channel that had no name is called after its file, and that may be its patient's."""
        parts = [
            part
            if is_plain_name(part) and (part.isalpha() or part not in recording)
            else self._key.pseudonym("channel", part)
            for part in (name.split(CHANNEL_JOINER) if name else ())
        ]
        return name and CHANNEL_JOINER.join(parts)

    def _metadata(
        self, table: LazyTable, series: NDArray[np.int64], subjects: Any, named: Collection[str]
    ) -> Columns:
        changed = {}
        for name in table.metadata:
            cells = table.of_series[name][series]
            try:
                cells = deidentified_column(name, cells, subjects[series], self._key, name in named)
            except WithheldError as reason:
                if name in named:
                    raise InputError(
                        f"{name} cannot be de-identified: {reason}; leave that column out"
                    ) from None
                logger.warning("%s is left out: %s", name, reason)
                continue
            changed[name] = np.full(len(subjects), None, cells.dtype)
            changed[name][series] = cells
        return changed

    def _rows(
        self, table: LazyTable, rows: Columns, recordings: Any, subjects: Any, shifts: Any
    ) -> Columns:
        """The columns that do not follow from the series."""
        series = rows["series"]
        for name in rows.keys() & table.columns.keys():
            if table.columns[name].dtype == CLOCK:
                rows[name] = rows[name] + shifts[series]
        if "landmark_channel" in rows:
            pairs = list(zip(rows["landmark_channel"], recordings[series], strict=True))
            names = {pair: self._channel(*pair) for pair in set(pairs)}
            rows["landmark_channel"] = np.array([names[pair] for pair in pairs], object)
        if table.columns.get("name") is NUMERICS["name"] and len(series):
            is_kept = is_reading(rows["name"][0], subjects[series[0]])  # a block has one name
            return rows if is_kept else {"series": series[:0]}
        return rows

"""An Arrow column of times of any type, as numbers."""

import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.timing.dates import COMPACT, ClockParser, has_date

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def is_number(kind: Any) -> bool:
    """Whether an Arrow type holds numbers."""
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def floats(column: Any) -> Samples:
    """A column of numbers, with NaN for NULL."""
    if pa.types.is_decimal(column.type):  # a direct cast may miss the nearest float
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


class TimeColumn:
    """Converts one column, block after block."""

    def __init__(self, notices: list[str], order: str) -> None:
        self._clock = ClockParser(notices, order)
        self._first: Any = None
        self.is_plain = False
        """It holds plain numbers, which stay as they are. Any others become seconds."""

    def numbers(self, column: Any, date: Any = None) -> Samples:
        """The next block. `date` is a column that completes times of day."""
        if column.null_count == len(column):
            return np.full(len(column), np.nan)
        first = column.drop_null()[0]
        if is_number(column.type):
            self.is_plain = not COMPACT.fullmatch(str(first.as_py()))
            if self.is_plain:
                return floats(column)
            if pa.types.is_floating(column.type):
                column = column.cast(pa.decimal128(24, 3))
        if not (pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type)):
            texts = column.cast(pa.string())
            if date is not None and not has_date(texts.drop_null()[0].as_py()):
                texts = pc.binary_join_element_wise(date.cast(pa.string()), texts, " ")
            return self._clock.seconds(texts)
        self._first = first if self._first is None else self._first
        ticks = column.cast(pa.int64()).fill_null(self._first.value).to_numpy() - self._first.value
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return np.where(missing, np.nan, ticks * _SECONDS[column.type.unit])

    def start(self) -> str:
        """The first stamp in ISO 8601, if it has a date."""
        first = None if self._first is None else self._first.as_py()
        return first.isoformat() if isinstance(first, datetime.datetime) else self._clock.start()

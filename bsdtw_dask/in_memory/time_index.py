"""Samples that come with a time index, as pandas and xarray hold them."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.names import HIGHEST_FS, LOWEST_FS

logger = logging.getLogger(__name__)


class TimeGrid(NamedTuple):
    """Where rows lie on an even grid."""

    fs: float
    rows: NDArray[np.float64] | None = None
    """The row at each point: NaN in a gap, and a fraction between two. None if they are even."""
    start: str = ""
    """In ISO 8601, if the index had dates."""

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        """Put a value for each row on the grid."""
        return values if self.rows is None else np.interp(self.rows, np.arange(len(values)), values)


def index_of(samples: Any) -> Any:
    """The index of a Series, a frame or a DataArray of one signal; None for anything else."""
    if hasattr(samples, "dims"):
        return samples.indexes.get(samples.dims[0]) if samples.ndim == 1 else None
    return samples.index if hasattr(samples, "iloc") else None


def time_grid(index: Any, fs: Any) -> TimeGrid:
    """Dates, durations and floats, as seconds, are times. Whole numbers count samples."""
    kind = "" if index is None else index.dtype.kind
    if kind not in tuple("Mmfiu") or len(index) < 2:
        return TimeGrid(_required_rate(fs))
    if kind in "iu":
        return _from_sample_numbers(np.asarray(index, np.int64), _required_rate(fs))
    start, times = "", np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    if kind != "f":
        known = times[~np.isnat(times)][:1]
        start = str(known[0].astype("datetime64[us]")) if kind == "M" and len(known) else ""
        start += "+00:00" if start and getattr(index, "tz", None) else ""
        times = (times - np.append(known, times[:1])[0]) / np.timedelta64(1, "s")
    rate, rows = _regridded(times, None if fs is None else check_rate(fs))
    if fs is None or math.isclose(rate, fs, rel_tol=0.05):
        return TimeGrid(check_rate(rate), rows, start)
    if kind != "f" or LOWEST_FS <= rate <= HIGHEST_FS:
        logger.warning("the index gives %g Hz, and not fs=%g, so it is not used", rate, fs)
    return TimeGrid(check_rate(fs))


def _required_rate(fs: Any) -> float:
    if fs is None:
        raise InputError("the sampling rate is unknown; pass fs=, or give the samples a time index")
    return check_rate(fs)


def _from_sample_numbers(counts: NDArray[np.int64], fs: float) -> TimeGrid:
    """The grid for an index of sample numbers with gaps, such as `dropna` leaves."""
    steps = np.diff(counts)
    if steps.min() != 1 or steps.max() == 1 or np.median(steps) != 1:
        return TimeGrid(fs)
    return TimeGrid(fs, _regridded((counts - counts[0]) / fs, fs)[1])


def _regridded(times: NDArray[Any], fs: float | None) -> tuple[float, NDArray[np.float64] | None]:
    """The rate and the rows of an even grid, by the same rules as for a file's time column."""
    from bsdtw_dask.readers.tables.columns import recordings
    from bsdtw_dask.readers.tables.named_arrays import Vector, table_of
    from bsdtw_dask.readers.timing.rows import BACKWARDS_STEPS, usual_step

    count = len(times)
    numbers = Vector("row", count, lambda first, stop: np.arange(first, min(stop, count)))
    stamps = Vector("seconds", count, lambda first, stop: times[first:stop])
    steps = np.diff(times)
    try:
        if (steps < -BACKWARDS_STEPS * usual_step(times)).any() or (steps < 0).mean() > 0.5:
            raise InputError(f"time runs backwards at row {steps.argmin() + 1}; split it there")
        for recording in recordings(table_of([numbers], stamps, fs), None):
            if not recording.waveforms:
                raise InputError("it keeps to no rate")
            rows = np.concatenate([block for _, block in recording.blocks([0])])
            rate = recording.waveforms[0].fs
    except InputError as error:
        raise InputError(f"the index: {error}; or pass the values alone, with fs=") from None
    return rate, None if np.array_equal(rows, np.arange(count)) else rows

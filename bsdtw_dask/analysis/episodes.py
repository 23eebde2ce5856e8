"""The table `episodes`."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bsdtw_dask.analysis.clocks import clock, start_clocks
from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.selection import LABELS
from bsdtw_dask.analysis.summaries import as_dataset, metadata_of
from bsdtw_dask.methods.episodes.definitions import COLUMNS, KINDS, Thresholds
from bsdtw_dask.storage.derived import EPISODES
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results, ResultsLike

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


def episodes(
    results: ResultsLike, *, thresholds: Mapping[str, float] | None = None
) -> "xr.Dataset":
    """List when the pulse stopped, a sensor failed, or pressure, rate or rhythm was abnormal.

    This is for research. It is not an alarm, and must not guide a patient's care.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    thresholds : mapping of str to float, optional
        Values to use in place of the defaults, which are: ``pause_seconds`` 3,
        ``hypotension_mmhg`` 65, ``hypotension_seconds`` 60, ``averaging_seconds`` 1,
        ``bradycardia_rate`` 50 and ``tachycardia_rate`` 100 a minute, ``bradycardia_seconds`` and
        ``tachycardia_seconds`` 30, ``fibrillation_probability`` 0.5, ``fibrillation_seconds`` 60,
        and ``bridge_seconds`` 90.

    Returns
    -------
    xarray.Dataset
        On the dimension ``episode``: its ``kind``, ``start`` and ``stop`` in seconds, ``clock``
        time, ``extreme`` value, ``area`` in mmHg minutes and ``observed`` share, with the subject's
        metadata. The kinds are "no_pulse", "sensor_fault", "hypotension", "bradycardia",
        "tachycardia" and "fibrillation".

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.episodes("results.zarr", thresholds={"tachycardia_rate": 85})
    >>> sorted(set(table.kind.values))
    ['fibrillation', 'sensor_fault', 'tachycardia']
    """
    tables = DerivedTables(store := Results.of(results), Thresholds.of(thresholds))
    rows = tables.read(EPISODES, [name for name in COLUMNS if name != "clock"])
    _say_what_is_unknown(tables)
    series = rows["series"]
    rows["kind"] = np.array(KINDS, object)[rows["kind"]]
    rows["clock"] = clock(start_clocks(store)[series], rows["start"])
    labels = {name: store[name].astype(object)[series] for name in LABELS}
    others = {name: column[series] for name, column in episode_metadata(store).items()}
    return as_dataset("episode", labels | {name: rows[name] for name in COLUMNS} | others, COLUMNS)


def episode_metadata(results: Results) -> Columns:
    """What follows the table's own columns, for each series."""
    fields = metadata_of(results).items()
    named = {f"metadata_{name}" if name.lower() in COLUMNS else name: c for name, c in fields}
    return {"signal": results["signal"].astype(object)} | named


def episode_columns(
    results: Results, thresholds: Thresholds, names: Sequence[str], series: Any
) -> Iterator[Columns]:
    """Some columns and `series`, a block at a time. `kind` is an index into `KINDS`."""
    tables, starts = DerivedTables(results, thresholds), None
    stored = dict.fromkeys("start" if name == "clock" else name for name in names)
    for block in tables.blocks(EPISODES, list(stored), series):
        if "clock" in names:
            starts = start_clocks(results) if starts is None else starts
            block["clock"] = clock(starts[block["series"]], block["start"])
        yield block
    _say_what_is_unknown(tables, series)


def _say_what_is_unknown(tables: DerivedTables, series: Any = None) -> None:
    for notice in tables.what_is_unknown(series):
        logger.warning("%s: %s", tables.results.location, notice)

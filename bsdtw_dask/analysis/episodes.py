"""The table `episodes`."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.dataflow.tables.episodes import EPISODES
from bsdtw_dask.methods.episodes.definitions import KINDS, Thresholds
from bsdtw_dask.tables import columns
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import Block, LazyTable

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


@takes_beats_in_memory
def episodes(
    results: ResultsLike,
    *,
    thresholds: Mapping[str, float] | None = None,
    keep_doubtful: bool = False,
) -> "xr.Dataset":
    """List when the pulse stopped, a sensor failed, or pressure, rate or rhythm was abnormal.

    This is for research. It is not an alarm, and must not guide a patient's care.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    thresholds : mapping of str to float, optional
        Values to use in place of the defaults, which are: ``pause_seconds`` 3,
        ``hypotension_mmhg`` 65, ``hypotension_seconds`` 60, ``averaging_seconds`` 20,
        ``bradycardia_rate`` 50 and ``tachycardia_rate`` 100 a minute, ``bradycardia_seconds`` and
        ``tachycardia_seconds`` 30, ``fibrillation_probability`` 0.5, ``fibrillation_seconds`` 60,
        and ``bridge_seconds`` 90. The three levels are adults'. A subject whose ``age`` is under 18
        gets hypotension, bradycardia or tachycardia only if you give its level.
    keep_doubtful : bool, default False
        Also give children's episodes by the levels of adults.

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
    from bsdtw_dask.tables.dataset import as_dataset

    return as_dataset(episodes_table(subset_of(results), Thresholds.of(thresholds), keep_doubtful))


def episodes_table(subset: Subset, thresholds: Thresholds, keep_doubtful: bool) -> LazyTable:
    """The table `episodes`. Reading it gives a notice of what is not known."""
    results = subset.results

    def blocks(names: Sequence[str], series: Any) -> Iterator[Block]:
        tables = DerivedTables(results, thresholds, keep_doubtful)
        clocks = Clocks.of(results) if "clock" in names else None
        stored = dict.fromkeys("start" if name == "clock" else name for name in names)
        for block in tables.blocks(EPISODES, list(stored), series):
            if clocks:
                block["clock"] = clocks.at(block["series"], block["start"])
            if "kind" in names:
                block["kind"] = np.array(KINDS, object)[block["kind"]]
            yield block.copy
        for notice in tables.what_is_unknown(series):
            logger.warning("%s: %s", results.location, notice)

    return LazyTable.of(subset, columns.EPISODES, blocks)

"""The argument `results` of the public functions: a path, or what `open_results` returned."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.storage.parts import BEATS
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.subset import Subset

if TYPE_CHECKING:
    import xarray as xr

ResultsLike: TypeAlias = "xr.Dataset | PathLike | Location | Results | Subset"
HELD = "held"
"""In the encoding of the coordinate `recording` of beats in memory: what leads to their samples."""
WHOLE_SERIES = (
    "give the path of a results store, beats as open_results or detect returned them, or a "
    "selection of those by labels, such as .sel(subject=...); put any other condition in a query"
)


def held_by(results: ResultsLike) -> Any:
    """For beats in memory, an object whose `subset` finds them in a store; otherwise None."""
    recording = getattr(results, "variables", {}).get("recording")
    return None if recording is None else recording.encoding.get(HELD)


def subset_of(results: ResultsLike) -> Subset:
    """The series that are meant. A dataset that was changed in memory is refused, not ignored."""
    if isinstance(results, str | os.PathLike | Location):
        return Subset.whole(Results.of(results))
    if isinstance(results, Results):
        return Subset.whole(results)
    return results if isinstance(results, Subset) else _as_it_is_now(_behind(results))


def results_of(results: ResultsLike) -> Results:
    """The store, for a function that works on all of it."""
    if not (subset := subset_of(results)).is_whole:
        raise InputError("this works on a whole store; give its path, and not a selection")
    return subset.results


def writable(results: ResultsLike) -> Location:
    """The store that a function is to change."""
    if held_by(results):
        raise InputError("beats in memory cannot be changed; use detect_cohort, which stores them")
    if (store := results_of(results)).at is not None:
        raise InputError(f"{store.location}: the tag {store.at} cannot be changed; leave out `at`")
    return store.location


def _behind(dataset: Any) -> Subset:
    """The series whose beats a dataset holds, all of them and unchanged."""
    import xarray as xr

    from bsdtw_dask.tables.opened import opened_of

    opened = opened_of(dataset.variables) if isinstance(dataset, xr.Dataset) else None
    if opened and dataset.sizes.get("beat", 0) < len(opened.runs) and "channel" in dataset:
        pairs = _pairs(dataset["recording"].values, dataset["channel"].values)
        opened, _ = opened.only(_have(pairs, opened.subset))
    if not opened or dataset.sizes.get("beat") != len(opened.runs):
        raise InputError(WHOLE_SERIES)
    for name, variable in opened.variables(opened.columns).items():
        if name not in dataset.variables or not variable.equals(dataset.variables[name]):
            raise InputError(
                f"{name} was changed or dropped in this dataset, but this function reads the "
                "store; give the dataset as it was opened, and put your condition in the query"
            )
    return opened.subset


def _as_it_is_now(subset: Subset) -> Subset:
    """With the edits and the features that the store has got since, but not its new recordings."""
    then = subset.results
    now = Results.of(then.location, then.at)
    if not (then.at or now.has_series_of(then) or now.edits != then.edits):
        features = now.snapshot.tables | {BEATS: then.snapshot.tables[BEATS]}
        return Subset(Results(then.snapshot.replace(tables=features)), subset.series)
    whole = Subset.whole(now)
    if subset.is_whole:
        return whole
    pairs = _pairs(then["recording"][subset.series], then["channel"][subset.series])
    return Subset(now, np.flatnonzero(_have(pairs, whole)))


def _pairs(recordings: Any, channels: Any) -> set[tuple[str, str]]:
    return set(zip(np.ravel(recordings).tolist(), np.ravel(channels).tolist(), strict=True))


def _have(pairs: set[tuple[str, str]], subset: Subset) -> Any:
    """Which series of a subset have one of these pairs of a recording and a channel."""
    recordings, channels = (subset.results[n][subset.series] for n in ("recording", "channel"))
    return np.array([pair in pairs for pair in zip(recordings, channels, strict=True)], bool)

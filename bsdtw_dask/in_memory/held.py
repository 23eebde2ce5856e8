"""What lets every function that reads a store take beats in memory too.

Their dataset refers to its samples. The first such function runs those into a temporary store,
which has the same beats to the bit, and which is deleted with the dataset.
"""

import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bsdtw_dask.cohort.intake.objects import InMemory
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import HELD, WHOLE_SERIES
from bsdtw_dask.tables.beats import beats_table
from bsdtw_dask.tables.dataset import as_dataset
from bsdtw_dask.tables.subset import Subset


class Held:
    """The samples and the settings that some beats came from."""

    def __init__(
        self,
        inputs: Sequence[InMemory] = (),
        settings: Settings = Settings(),  # noqa: B008 - it is frozen
        selection: Selection = Selection(),  # noqa: B008
        keep_doubtful: bool = False,
    ) -> None:
        self._inputs, self._settings, self._selection = inputs, settings, selection
        self._keep_doubtful = keep_doubtful

    def __deepcopy__(self, memo: Any) -> "Held":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickled beats do not carry their samples along."""
        return Held, ()

    def attached_to(self, beats: xr.Dataset) -> xr.Dataset:
        """The dataset, which hands this on to its copies and selections."""
        beats.variables["recording"].encoding[HELD] = self
        return beats

    def subset(self, beats: xr.Dataset) -> Subset:
        """The series whose beats a dataset has, all of them and unchanged."""
        results = self._results
        if "channel" not in beats.coords or beats["channel"].dims != ("beat",):
            raise InputError(WHOLE_SERIES)
        stored = pd.MultiIndex.from_arrays([results["recording"], results["channel"]])
        own = pd.MultiIndex.from_arrays([beats["recording"].values, beats["channel"].values])
        owners = stored.get_indexer(own)
        is_whole = len(owners) == results.count
        subset = (
            Subset.whole(results) if is_whole else Subset(results, np.unique(owners[owners >= 0]))
        )
        found = as_dataset(beats_table(subset, self._keep_doubtful))
        if found.sizes["beat"] != len(owners):
            raise InputError(WHOLE_SERIES)
        in_order = beats.isel(beat=np.argsort(owners, kind="stable"))
        for name, variable in found.variables.items():
            if name not in beats.variables or not variable.equals(in_order.variables[name]):
                raise InputError(
                    f"{name} was changed or dropped in these beats, or their samples have changed "
                    "since; give them as they were found, and put your condition in a query"
                )
        return subset

    @cached_property
    def _results(self) -> Results:
        from bsdtw_dask.cohort.intake.options import Intake
        from bsdtw_dask.commands.run import execute
        from bsdtw_dask.commands.run_options import Run

        if not self._inputs:
            raise InputError(
                "these beats were found in another process, and their samples are still there; "
                "find them here, or use detect_cohort"
            )
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        store = Location.of(stack.enter_context(scratch_folder()) / "beats in memory")
        intake = Intake.of(self._inputs, self._selection, finds_twins=False)
        execute(intake, store, Run(self._settings, self._selection, zarr_view=False))
        return Results.of(store)

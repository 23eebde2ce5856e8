"""`xarray.open_dataset(path, engine="bsdtw")`, for any file that `ingest` reads."""

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from bsdtw_dask.readers.recording import Recording

logger = logging.getLogger(__name__)


class XarrayBackend(xr.backends.BackendEntrypoint):
    """Loads one recording into memory, with a variable for each channel.

    Channels at the highest rate lie on `time`, in seconds, and others on one such as `time_125hz`.
    """

    description = "Open WFDB, EDF, Vital, MAT, CSV and other waveform files"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        fs: float | None = None,
    ) -> xr.Dataset:
        """Read a file. `fs` is the rate to use if it states none."""
        # xarray imports this module whenever it lists its engines, so the readers come late.
        from bsdtw_dask.errors import InputError
        from bsdtw_dask.readers import companions, discovery
        from bsdtw_dask.readers.formats.registry import errors_naming

        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        (source, *others), loaded = discovery.discover([filename_or_obj]), list[xr.Dataset]()
        with errors_naming(source.file):
            for recording in companions.read_source(source, fs):
                if loaded or others:
                    raise InputError(
                        "there are several recordings here; use ingest, then open_cohort"
                    )
                loaded.append(_dataset(recording, dropped))
                for notice in recording.notices:
                    logger.warning("%s: %s", source.file, notice)
        return loaded[0]


def _dataset(recording: "Recording", dropped: set[str]) -> xr.Dataset:
    from bsdtw_dask.readers.channels import kind_of

    waveforms = {k: one for k, one in enumerate(recording.waveforms) if one.name not in dropped}
    blocks = {index: [np.empty(0)] for index in waveforms}
    for index, samples in recording.blocks(list(waveforms)):
        blocks[index].append(samples)
    highest = max((one.fs for one in waveforms.values()), default=0.0)
    variables, times = {}, {}
    for index, one in waveforms.items():
        dimension = "time" if one.fs == highest else f"time_{one.fs:g}hz"
        attributes = {"fs": one.fs, "units": one.units, "signal": kind_of(one.name, one.units)}
        variables[one.name] = dimension, (samples := np.concatenate(blocks[index])), attributes
        times[dimension] = dimension, np.arange(len(samples)) / one.fs, {"units": "s"}
    return xr.Dataset(variables, times, {"start": recording.start, **recording.metadata})

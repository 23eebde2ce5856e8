"""The signals of a store, as users open them."""

import html
import logging
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.names import signal_name
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.opening import UnfinishedError, check_is_store
from bsdtw_dask.storage.root import COHORT, RESULTS, format_of
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.signals.pieces import SignalReader
from bsdtw_dask.storage.snapshot import Snapshot

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)
_LISTED = ("signal", "fs", "samples", "missing", "units")


class Cohort:
    """The recordings in a cohort store. `open_cohort` and `ingest` return one.

    Attributes
    ----------
    path : str
        Where the store is.
    failures : dict of str to str
        After `ingest`, the reason for each recording that was left out.
    """

    def __init__(self, signals: SignalStore, problems: Sequence[Problem] = ()) -> None:
        self.path = signals.location.url
        self.failures = {problem.recording: problem.reason for problem in problems}
        self._signals = signals

    def __len__(self) -> int:
        return len(self.recordings)

    def __repr__(self) -> str:
        return f"<Cohort of {len(self)} recordings at {self.path}>"

    def _repr_html_(self) -> str:
        import pandas as pd

        table = pd.DataFrame(self.channels(), columns=["recording", "subject", "channel", *_LISTED])
        hours = (table.samples / table.fs).sum() / 3600
        heading = f"Cohort of {len(self):,} recordings, {hours:,.1f} h of signal, at {self.path}"
        return f"<p>{html.escape(heading)}</p>{table.to_html(max_rows=10, index=False)}"

    @property
    def recordings(self) -> list[str]:
        """Their names, sorted."""
        return self._signals.names

    def channels(self) -> list[dict[str, Any]]:
        """List the channels of all recordings, as ``bsdtw info --json`` does.

        Returns
        -------
        list of dict
            For each channel: ``recording``, ``subject``, ``channel``, ``signal``, ``fs`` in Hz,
            the counts ``samples`` and ``missing``, ``units``, ``start`` and ``metadata``.

        Examples
        --------
        >>> import bsdtw_dask
        >>> first = bsdtw_dask.open_cohort("results.zarr").channels()[0]
        >>> first["recording"], first["channel"], first["fs"]
        ('subject01', 'PLETH', 125.0)
        """
        return [
            {"recording": entry.name, "subject": entry.subject, "channel": channel.name}
            | {name: getattr(channel, name) for name in _LISTED}
            | {"signal": signal_name(channel.signal, channel.site)}
            | {"start": entry.start, "metadata": entry.metadata}
            for entry in self._signals.entries()
            for channel in entry.channels
        ]

    def signal(self, recording: str, channel: str) -> "xr.DataArray":
        """Open the samples of one channel lazily.

        Parameters
        ----------
        recording : str
            The recording's name.
        channel : str
            The channel's name.

        Returns
        -------
        xarray.DataArray
            The samples on the dimension ``time``, with the attributes ``fs`` in Hz, ``units`` and
            ``signal``.

        Examples
        --------
        >>> import bsdtw_dask
        >>> samples = bsdtw_dask.open_cohort("results.zarr").signal("subject04", "ABP")
        >>> samples.size / samples.attrs["fs"]
        900.0
        """
        import xarray as xr

        entry = self._signals.channel(recording, channel)
        samples = SignalReader(self._signals.location, entry).lazily()
        attributes = {
            "fs": entry.fs,
            "units": entry.units,
            "signal": signal_name(entry.signal, entry.site),
        }
        return xr.DataArray(samples, dims="time", name=entry.name, attrs=attributes)


def open_cohort(path: "PathLike | xr.Dataset", *, at: str | None = None) -> Cohort:
    """Open a cohort store, or the signals of a results store. No samples are read.

    Parameters
    ----------
    path : path or xarray.Dataset
        Either kind of store, or what `open_results` returned.
    at : str, optional
        The name of a tag. The store is opened as it was when ``bsdtw tag`` made that.

    Returns
    -------
    Cohort
        Its recordings.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.open_cohort("results.zarr").recordings[:2]
    ['subject01', 'subject02']
    """
    if not isinstance(path, str | os.PathLike):  # what `open_results` returned
        at, path = at or path.encoding.get("at"), str(path.encoding.get("source", ""))
    check_is_store(location := Location.of(path))
    try:
        return Cohort(SignalStore.open(location, at))
    except UnfinishedError:
        if format_of(location) == RESULTS:
            raise
        logger.warning("%s: an ingest has not finished; run it again to add the rest", location)
        return Cohort(SignalStore(Snapshot.of(location, COHORT, {})))


def signals_of(cohort: Cohort) -> SignalStore:
    """What a cohort stands for. It is not part of the public interface, and so not a method."""
    return cohort._signals

"""The cohort store: one array for each channel, and a catalogue that the root refers to."""

import dataclasses
import html
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.storage.arrays import Metadata, group
from bsdtw_dask.storage.catalogue import ChannelEntry, Problem, RecordingEntry
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.pages import FOLDER, keep_pages, read_pages, write_pages
from bsdtw_dask.storage.root import (
    COHORT,
    FORMAT_VERSIONS,
    RESULTS,
    empty,
    format_of,
    read_root,
    read_whole,
    write_root,
)
from bsdtw_dask.storage.signals import SignalReader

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

    def __init__(self, path: str, catalogue: "Catalogue", problems: Sequence[Problem] = ()) -> None:
        self.path = path
        self.failures = {problem.recording: problem.reason for problem in problems}
        self._entries = {entry.name: entry for entry in catalogue.entries if entry.status == "ok"}
        self._catalogue = catalogue

    def __len__(self) -> int:
        return len(self._entries)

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
        return list(self._entries)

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
            | {"start": entry.start, "metadata": entry.metadata}
            for entry in self._entries.values()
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

        entry = find_channel(self, recording, channel)
        samples = SignalReader(Location(self.path), entry).lazily()
        attributes = {"fs": entry.fs, "units": entry.units, "signal": entry.signal}
        return xr.DataArray(samples, dims="time", name=entry.name, attrs=attributes)


def open_cohort(path: "PathLike | xr.Dataset") -> Cohort:
    """Open a cohort store, or the signals of a results store. No samples are read.

    Parameters
    ----------
    path : path or xarray.Dataset
        Either kind of store, or what `open_results` returned.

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
        path = str(path.encoding.get("source", ""))
    if format_of(location := Location.of(path)) == RESULTS:
        return cohort_of(location, read_root(location, RESULTS)["attributes"]["cohort"])
    if not (catalogue := read_catalogue(location)).complete:
        logger.warning("%s: an ingest has not finished; run it again to add the rest", location)
    return Cohort(location.url, catalogue)


def cohort_of(results: Location, paths: Sequence[str]) -> Cohort:
    """The signals of some results. A cohort that was moved or copied with them comes first."""

    def is_whole(path: str) -> bool:
        return "://" in path or Path(path).is_absolute()

    for path in sorted(paths, key=is_whole):
        if (
            format_of(location := Location.of(path if is_whole(path) else (results / path).url))
            == COHORT
        ):
            return Cohort(location.url, read_catalogue(location))
    raise InputError(
        f"{results}: its signals were in {paths[0]}, which is gone; put that cohort store back"
    )


def entries_of(cohort: Cohort) -> list[RecordingEntry]:
    """The catalogue. It is not part of the public interface, and so not a method."""
    return list(cohort._entries.values())


def has_recording(cohort: Cohort, recording: str) -> bool:
    """Whether it holds that recording's signals."""
    return recording in cohort._entries


def has_subject_table(cohort: Cohort) -> bool:
    """Whether its metadata comes from a table that it keeps."""
    return cohort._catalogue.subjects is not None


def entry_of(cohort: Cohort, recording: str) -> RecordingEntry:
    """A recording's entry, or an error that says what there is."""
    if recording not in cohort._entries:
        raise unknown_name_error("recording", recording, cohort.recordings, cohort.path)
    return cohort._entries[recording]


def find_channel(cohort: Cohort, recording: str, channel: str) -> ChannelEntry:
    """Likewise for a channel."""
    channels = {entry.name: entry for entry in entry_of(cohort, recording).channels}
    if channel not in channels:
        raise unknown_name_error("channel", channel, list(channels), f"{cohort.path}: {recording}")
    return channels[channel]


@dataclass(frozen=True)
class Catalogue:
    """One edition of a cohort."""

    entries: list[RecordingEntry] = field(default_factory=list)
    """Sorted by name, with the sources that gave nothing among them."""
    subjects: list[Any] | None = None
    """The rows of the subject table in force."""
    pages: tuple[str, ...] = ()
    complete: bool = False
    version: int = FORMAT_VERSIONS[COHORT]


def read_catalogue(location: Location) -> Catalogue:
    """The present edition. Format 1 has its recordings in the root."""

    def read(root: Metadata) -> Catalogue:
        about = root["attributes"]
        pages, table = about.get("catalogue", []), about.get("subjects")
        return Catalogue(
            [
                RecordingEntry.from_json(e)
                for e in about.get("recordings") or read_pages(location, pages)
            ],
            None if table is None else read_pages(location, table),
            (*pages, *(table or ())),
            about["status"] == "complete",
            about["format_version"],
        )

    return read_whole(location, COHORT, read)


def begin_cohort(location: Location) -> None:
    """Mark a folder as a cohort whose first ingest is under way."""
    write_root(location, COHORT, {"status": "incomplete", "catalogue": [], "subjects": None})


def commit_catalogue(location: Location, old: Catalogue, new: Catalogue) -> Catalogue:
    """Make `new` the present edition, unless it is that already."""
    unchanged = (old.entries, old.subjects) == (new.entries, new.subjects)
    if unchanged and old.complete and old.version == new.version:
        return old
    pages = write_pages(location, ((e.name, e.to_json()) for e in new.entries), old.pages)
    table = subject_pages(location, new.subjects, old.pages)
    (location / "signals" / "zarr.json").write_json(group({}))
    write_root(location, COHORT, {"status": "complete", "catalogue": pages, "subjects": table})
    return dataclasses.replace(new, pages=(*pages, *(table or ())), complete=True)


def subject_pages(
    store: Location, rows: list[Any] | None, known: Sequence[str]
) -> list[str] | None:
    """Store the rows of a subject table, each of which begins with its key."""
    return None if rows is None else write_pages(store, ((row[0], row) for row in rows), known)


def sweep_cohort(location: Location, present: Catalogue) -> None:
    """Delete whatever the present edition does not use."""
    empty(location, ("signals", FOLDER))
    keep_pages(location, set(present.pages))
    wanted = {channel.array for entry in present.entries for channel in entry.channels}
    for name in set((location / "signals").children()) - wanted - {"zarr.json"}:
        (location / "signals" / name).remove()

"""The cohort store: one array for each channel, and a catalogue in the root."""

import logging
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from bsdtw_dask.errors import no_such
from bsdtw_dask.storage.arrays import group
from bsdtw_dask.storage.catalogue import ChannelEntry, Problem, RecordingEntry
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.root import COHORT, read_root, write_root
from bsdtw_dask.storage.signals import SignalReader

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)
_LISTED = ("signal", "fs", "samples", "missing", "units")


class Cohort:
    """The recordings in a cohort store. `open_cohort` and `ingest` return one.

    Attributes:
        path: Where the store is.
        failures: After `ingest`, why each recording that was left out was left out.
    """

    def __init__(
        self, path: str, entries: Iterable[RecordingEntry], problems: Sequence[Problem] = ()
    ) -> None:
        self.path = path
        self.failures = {problem.recording: problem.reason for problem in problems}
        self._entries = {entry.name: entry for entry in entries}

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<Cohort of {len(self)} recordings at {self.path}>"

    @property
    def recordings(self) -> list[str]:
        """Their names, sorted."""
        return list(self._entries)

    def channels(self) -> list[dict[str, Any]]:
        """One row for each channel, as `bsdtw info --json` prints them."""
        return [
            {"recording": entry.name, "subject": entry.subject, "channel": channel.name}
            | {name: getattr(channel, name) for name in _LISTED}
            | {"start": entry.start, "metadata": entry.metadata}
            for entry in self._entries.values()
            for channel in entry.channels
        ]

    def signal(self, recording: str, channel: str) -> "xr.DataArray":
        """One channel as a lazy array on the dimension `time`, with its rate in `attrs["fs"]`."""
        import dask.array
        import xarray as xr

        entry = find_channel(self, recording, channel)
        array = SignalReader(Location(self.path), entry).as_zarr()
        samples = dask.array.from_array(array, array.chunks, name=f"signal-{entry.digest}")
        attributes = {"fs": entry.fs, "units": entry.units, "signal": entry.signal}
        return xr.DataArray(samples, dims="time", name=entry.name, attrs=attributes)


def open_cohort(path: PathLike) -> Cohort:
    """Open a cohort store, reading its catalogue alone."""
    location = Location.of(path)
    entries, complete = read_catalogue(location)
    if not complete:
        logger.warning("%s: an ingest has not finished; run it again to add the rest", location)
    return Cohort(location.url, entries)


def entries_of(cohort: Cohort) -> list[RecordingEntry]:
    """The catalogue. It is not part of the public interface, and so not a method."""
    return list(cohort._entries.values())


def find_channel(cohort: Cohort, recording: str, channel: str) -> ChannelEntry:
    """A channel's entry, or an error that says what there is."""
    if recording not in cohort._entries:
        raise no_such("recording", recording, cohort.recordings, cohort.path)
    channels = {entry.name: entry for entry in cohort._entries[recording].channels}
    if channel not in channels:
        raise no_such("channel", channel, list(channels), f"{cohort.path}: {recording}")
    return channels[channel]


def read_catalogue(location: Location) -> tuple[list[RecordingEntry], bool]:
    """The whole recordings, and whether the last ingest finished."""
    attributes = read_root(location, COHORT)["attributes"]
    entries = [RecordingEntry.from_json(entry) for entry in attributes["recordings"]]
    return entries, attributes["status"] == "complete"


def write_catalogue(location: Location, entries: Iterable[RecordingEntry], complete: bool) -> None:
    """Make `entries`, and nothing else, the cohort's recordings."""
    recordings = [entry.to_json() for entry in sorted(entries, key=lambda entry: entry.name)]
    status = "complete" if complete else "incomplete"
    write_root(location, COHORT, {"status": status, "recordings": recordings})
    (location / "signals" / "zarr.json").write_json(group({}))

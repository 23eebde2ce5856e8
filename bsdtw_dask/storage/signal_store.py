"""The signals behind some results: those inside them, or those of a cohort store."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import CHANNEL_JOINER
from bsdtw_dask.storage import manifests
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, StoredArray
from bsdtw_dask.storage.catalogue.recordings import RECORDING_ROWS, Recording
from bsdtw_dask.storage.files import INNER_COHORT
from bsdtw_dask.storage.opening import is_inner_cohort, open_store
from bsdtw_dask.storage.root import COHORT, RESULTS, format_of
from bsdtw_dask.storage.series import digest_of, own_digest
from bsdtw_dask.storage.snapshot import Snapshot


class SignalStore:
    """A catalogue of recordings, and the place from which a `SignalReader` reads their channels."""

    def __init__(self, snapshot: Snapshot) -> None:
        """From the snapshot that holds the catalogue."""
        self.snapshot, self.location, self.catalogue = snapshot, snapshot.cohort, snapshot.catalogue
        len(snapshot.catalogue), len(snapshot.subjects)  # read now: a commit may replace them

    @classmethod
    def of(cls, snapshot: Snapshot) -> "SignalStore":
        """Those of either kind of store. A cohort that was moved with its results comes first."""

        def is_whole(path: str) -> bool:
            return "://" in path or Path(path).is_absolute()

        if snapshot.kind == COHORT:
            return cls(snapshot)
        if snapshot.has_inner_cohort and (snapshot.has_signals or not len(snapshot.series)):
            return cls(snapshot)
        paths = snapshot.attributes["cohort"]
        for path in sorted(set(paths) - {INNER_COHORT}, key=is_whole):
            location = Location.of(path if is_whole(path) else (snapshot.location / path).url)
            if format_of(location) == COHORT:
                return cls.open(location)
        raise InputError(
            f"{snapshot.location}: its signals were in {paths[0]}, which is gone; put that cohort "
            "store back"
        )

    @classmethod
    def if_any(cls, snapshot: Snapshot) -> "SignalStore | None":
        """Those of a snapshot, or None if they are gone."""
        with suppress(InputError):
            return cls.of(snapshot)
        return None

    @classmethod
    def open(cls, location: Location, at: str | None = None) -> "SignalStore":
        """As a store has them now, or had them at a tag."""
        location = location.parent if is_inner_cohort(location) else location
        return open_store(
            location, RESULTS if format_of(location) == RESULTS else COHORT, cls.of, at
        )

    @cached_property
    def _rows(self) -> Any:
        """Each is decoded only when it is asked for."""
        return self.catalogue.select(status=["ok"]).sort_by("name")

    @cached_property
    def _places(self) -> dict[str, int]:
        names = self.catalogue.select(["name"], status=["ok"]).sort_by("name")["name"]
        return {name: place for place, name in enumerate(names.to_pylist())}

    @property
    def names(self) -> list[str]:
        """Those of the recordings that could be read, sorted."""
        return list(self._places)

    def __contains__(self, recording: str) -> bool:
        return recording in self._places

    def entries(self) -> list[Recording]:
        """The recordings that could be read, sorted by name."""
        return RECORDING_ROWS.records(self._rows)

    def entry(self, recording: str) -> Recording:
        """A recording's entry, or an error that says what there is."""
        if recording not in self:
            raise unknown_name_error("recording", recording, self.names, self.location.url)
        return RECORDING_ROWS.records(self._rows.slice(self._places[recording], 1))[0]

    def channel(self, recording: str, name: str) -> ChannelEntry:
        """A channel's entry, or an error that says what there is."""
        channels = {one.name: one for one in self.entry(recording).channels}
        if name not in channels:
            where = f"{self.location}: {recording}"
            raise unknown_name_error("channel", name, list(channels), where)
        return channels[name]


def where_it_is_now(cohort: Location, array: StoredArray) -> StoredArray | None:
    """An array as the latest commit or one of its tags lists it; None if it has left the store."""
    store = cohort.parent if is_inner_cohort(cohort) else cohort
    if manifest := manifests.latest(store):
        for file in [manifest.snapshot, *manifest.tags.values()]:
            if found := manifest.open(store, file).arrays([array.array]):
                return found[array.array]
    return None


def channels_behind(entry: Recording, channel: str, signal: str, digest: str) -> list[ChannelEntry]:
    """The channels that a series' beats came from; none if their samples have changed since."""
    names = channel.split(CHANNEL_JOINER) if signal == "multi" else [channel]
    known = {one.name: one for one in entry.channels}
    channels = [known[name] for name in names if name in known]
    return channels if digest_of(channels) == own_digest(digest) else []

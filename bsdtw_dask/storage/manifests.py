"""Manifests: one small, numbered file for each commit. The highest says what the store holds.

A manifest is created only if its number is free, so of two writers who began from the same one,
the second commits nothing. Manifests name no patient, and all are kept as the store's log.
"""

import dataclasses
import datetime
import json
import re
import secrets
from dataclasses import dataclass, field
from pathlib import Path

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.storage import files
from bsdtw_dask.storage.root import FORMAT_VERSION, check_version
from bsdtw_dask.storage.series import variable_of
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.version import __version__


@dataclass(frozen=True)
class Manifest:
    """One commit. Number 0 stands for a store that has none."""

    format: str
    number: int = 0
    snapshot: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    """The snapshot that each tag keeps."""
    recent: list[str] = field(default_factory=list)
    """Earlier snapshots whose pages and parts stay for a while, for readers and for backups."""
    time: str = ""
    command: str = ""
    version: str = ""
    recordings: int = 0
    beats: int = 0
    writer: str = ""
    """A random name, by which a writer whose request was answered in vain knows its own file."""
    format_version: int = FORMAT_VERSION

    def stamped(self, snapshot: Snapshot) -> "Manifest":
        """With the time, this release, a new writer, and the totals of its snapshot."""
        counts = variable_of(snapshot.series.columns("reviewed")["reviewed"], "beat_count")
        return dataclasses.replace(
            self,
            time=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            version=__version__,
            recordings=len(snapshot.recording_names),
            beats=int(counts.sum()),
            writer=secrets.token_hex(8),
        )

    def create(self, store: Location) -> None:
        """Commit. All that it names is flushed first, and then the manifest itself."""
        content = dataclasses.asdict(self)
        files.flush_folders(store)
        if self.number == 1 and store.is_local:
            flush(Location(str(folder)) for folder in Path(store.url).parents)
        try:
            _file(store, self.number).create(
                json.dumps(content | {"checksum": fingerprint(content)}, indent=1).encode()
            )
        except FileExistsError:
            raise overtaken(store) from None
        files.flush_folders(store)

    def is_latest(self, store: Location) -> bool:
        """Whether no other run has committed since."""
        return max(numbers(store), default=0) == self.number

    def open(self, store: Location, snapshot: str = "") -> Snapshot:
        """Its snapshot, or another that it keeps."""
        content = files.get(store / files.SNAPSHOTS / (snapshot or self.snapshot))
        return Snapshot.of(store, self.format, json.loads(content)).without_deleted_cohort()


def numbers(store: Location) -> list[int]:
    """Those of a store's manifests, in order."""
    names = (store / files.MANIFESTS).children()
    return [int(name[:10]) for name in names if re.fullmatch(r"\d{10}\.json", name)]


def latest(store: Location) -> Manifest | None:
    """The manifest in force, if there is any."""
    return read(store, found[-1]) if (found := numbers(store)) else None


def read(store: Location, number: int) -> Manifest:
    """A damaged manifest is an error: to fall back on an earlier one would undo a commit."""
    file = _file(store, number)
    try:
        checksum = (content := file.read_json()).pop("checksum")
    except (FileNotFoundError, ValueError, KeyError, AttributeError, TypeError):
        checksum = content = None
    if checksum != fingerprint(content):
        raise InputError(f"{file}: this manifest is missing or corrupt; restore it from a backup")
    check_version(store, content["format_version"])
    return Manifest(**content)


def overtaken(store: Location) -> InputError:
    """The error for a writer that has lost a race."""
    return InputError(
        f"{store}: another run changed it meanwhile, so this one has changed nothing; run the same "
        "command again"
    )


def _file(store: Location, number: int) -> Location:
    return store / files.MANIFESTS / f"{number:010}.json"

"""A change to a store: from its present snapshot, through new files, to one commit."""

import datetime
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from bsdtw_dask.dataflow.derived.storing import with_derived
from bsdtw_dask.dataflow.jobs import Workplace
from bsdtw_dask.dataflow.packing import packed
from bsdtw_dask.dataflow.progress import listener
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.lock import Lock
from bsdtw_dask.io.remote import UnreachableError
from bsdtw_dask.storage import files, garbage, legacy, manifests, view
from bsdtw_dask.storage.arrays import group
from bsdtw_dask.storage.derived import DerivedKeys, without_unused
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.opening import UnfinishedError, check_is_latest, check_is_store, snapshot_of
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import (
    COHORT,
    FORMAT_VERSION,
    RESULTS,
    check_writable,
    format_of,
    read_root,
    write_root,
)
from bsdtw_dask.storage.series import variable_of
from bsdtw_dask.storage.snapshot import OWN_ATTRIBUTES, Snapshot
from bsdtw_dask.version import __version__

RECENT = 10
"""For so many commits, the parts that were replaced stay for readers who still have them open."""


class Change:
    """Until `commit`, the store shows none of it. In a dry run, nothing is written at all."""

    def __init__(self, location: Location, kind: str, command: str, dry_run: bool = False) -> None:
        self.location, self._kind, self._command = location, kind, command
        shown = read_root(location)
        latest = manifests.latest(location)
        self.manifest = latest or Manifest(kind)
        self.generation = self.manifest.number + 1
        self.work = Workplace.of(location, self.generation, dry_run=dry_run)
        folder = (
            files.CHECKPOINTS if kind == COHORT else f"{files.INNER_COHORT}/{files.CHECKPOINTS}"
        )
        self.signals_work = Workplace.of(location, self.generation, folder, dry_run)
        """Checkpoints of signals name their sources, so they lie with the signals."""
        self.before: Snapshot | None = None
        """None in a store that has no commit yet."""
        if latest or format_of(location):
            with suppress(UnfinishedError):
                self.before = snapshot_of(location, kind, latest)
            check_is_latest(location, self.manifest, shown)

    @property
    def snapshot(self) -> Snapshot:
        """What the store holds; an error if it is unfinished."""
        return self.before or snapshot_of(self.location, self._kind, None)

    def begin(self, attributes: dict[str, object]) -> Snapshot:
        """A snapshot without recordings. A new store is marked as ours, and as unfinished.

        One that is overwritten keeps its edits, and what it knows of whose its files are.
        """
        empty = Snapshot.of(self.location, self._kind, {"attributes": attributes})
        if before := self.before:
            own = {n: before.attributes[n] for n in OWN_ATTRIBUTES if n in before.attributes}
            lists = {name: before.lists[name] for name in ("edits", "withdrawn", "admissions")}
            return empty.replace(attributes=own | attributes, **lists)
        if not self.work.dry_run:
            self._remove_leftovers()
            write_root(self.location, self._kind, {"status": "incomplete"}, {})
        return empty

    def abandon(self) -> None:
        """Take back a new store, unless it holds work to resume."""
        if self.before is None and not self.work.dry_run:
            for folder in (*files.FOLDERS, files.INNER_COHORT):
                (self.location / folder).prune()
            if not {*files.FOLDERS, files.INNER_COHORT} & {*self.location.children()}:
                (self.location / "zarr.json").remove()

    def save_tag(self, snapshot: Snapshot) -> str:
        """Write a tag that has changed. Derived rows that it lacks are computed when it is read."""
        if self.work.dry_run:
            return ""
        if self._kind == RESULTS:
            snapshot = without_unused(snapshot, DerivedKeys(Results(snapshot)))
        return self._save(snapshot)[1]

    def _save(self, snapshot: Snapshot) -> tuple[Snapshot, str]:
        """Write what a snapshot lacks, and its own file, unless it is the present one."""
        snapshot = packed(self.work, snapshot).saved(self.generation)
        if self.manifest.number and snapshot.document == self.snapshot.document:
            return snapshot, self.manifest.snapshot
        folder = self.location / files.SNAPSHOTS
        return snapshot, files.put_json(folder, self.generation, snapshot.document)

    def commit(
        self,
        snapshot: Snapshot,
        tags: dict[str, str] | None = None,
        erase: bool = False,
        new_view: bool = False,
    ) -> Snapshot:
        """Make it the present one, unless it is. An empty name among `tags` stands for it.

        With `erase`, nothing that it leaves out is kept for readers.
        """
        if self.work.dry_run:
            return snapshot
        if self._kind == RESULTS:
            snapshot = with_derived(self.work, snapshot)
        old, (snapshot, name) = self.manifest, self._save(snapshot)
        tags = {tag: kept or name for tag, kept in (old.tags if tags is None else tags).items()}
        if erase:
            (self.location / files.FAILURES).remove()
        if (name, tags) != (old.snapshot, old.tags) or (erase and old.recent):
            recent = dict.fromkeys(
                one for one in (old.snapshot, *old.recent) if one not in ("", name)
            )
            self.manifest = Manifest(
                self._kind,
                self.generation,
                name,
                tags,
                [] if erase else [*recent][:RECENT],
                time=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
                command=self._command,
                version=__version__,
                recordings=len(snapshot.recordings),
                beats=int(variable_of(snapshot.series.table, "beat_count", "reviewed").sum()),
                writer=secrets.token_hex(8),
            )
            self.manifest.create(self.location)
        try:
            self._describe(snapshot, None if new_view else old)
            garbage.collect(snapshot, self.manifest)
        except InputError:
            if self.is_latest():  # or else the run that has come after this one does the same
                raise
        return snapshot

    def is_latest(self) -> bool:
        """Whether no other run has committed since."""
        return max(manifests.numbers(self.location), default=0) == self.manifest.number

    def _describe(self, snapshot: Snapshot, old: Manifest | None) -> None:
        """Bring what other tools see up to date. `old` is the commit that they may see now."""
        root, manifest = read_root(self.location)["attributes"], self.manifest
        identity = {"manifest": manifest.number, "lineage": manifest.snapshot}
        is_whole = (
            root.get("status") != "incomplete" and root.get("format_version") == FORMAT_VERSION
        )
        shown = root.get("lineage") if old and is_whole else None
        if (shown and identity.items() <= root.items()) or not self.is_latest():
            return
        self._remove_leftovers()
        if snapshot.has_signals or format_of(snapshot.cohort):
            (snapshot.cohort / files.SIGNALS / "zarr.json").write_json(group({}), flush=True)
            write_root(snapshot.cohort, COHORT, {"status": "complete"} | identity)
        if self._kind == RESULTS:
            attributes = snapshot.shown_attributes
            attributes["edits"] = snapshot.edits.names
            attributes["subjects"] = snapshot.subjects.names or None
            before = self.before if old and shown == old.snapshot else None
            view.update(snapshot, attributes | identity, before, self._go_on)

    def _go_on(self, done: int, total: int) -> bool:
        listener.get()("Writing the Zarr view", done, total)
        return self.is_latest()

    def _remove_leftovers(self) -> None:
        if legacy.is_legacy(read_root(self.location)) or self.manifest.number == 1:
            legacy.remove_leftovers(self.location)


@contextmanager
def changing(
    location: Location, kind: str, command: str, dry_run: bool = False
) -> Iterator[Change]:
    """Begin a change, and explain a failed write."""
    check_is_store(location)
    change = None
    try:
        check_writable(location, kind)
        with nullcontext() if dry_run else Lock(location):
            yield (change := Change(location, kind, command, dry_run))
    except UnreachableError as error:
        raise InputError(f"{error}; the same command resumes once it is back") from None
    except (OSError, InputError) as error:
        if change and change.manifest.number < change.generation and not change.is_latest():
            raise manifests.overtaken(location) from None  # its files may have been collected
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{location}: cannot write ({error}); check space and permissions, then run the same "
            "command again to resume"
        ) from error

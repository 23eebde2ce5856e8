"""A change to a store: from its present snapshot, through new files, to one commit."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from bsdtw_dask.dataflow.checkpoints import Checkpoints
from bsdtw_dask.dataflow.packing import packed_signals, packed_tables
from bsdtw_dask.dataflow.view_tasks import write_view
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.lock import Lock
from bsdtw_dask.io.remote import UnreachableError
from bsdtw_dask.storage import files, garbage, legacy, manifests, view
from bsdtw_dask.storage.arrays import group
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.opening import UnfinishedError, check_is_latest, check_is_store, snapshot_of
from bsdtw_dask.storage.root import (
    COHORT,
    FORMAT_VERSION,
    RESULTS,
    check_writable,
    format_of,
    read_root,
    write_root,
)
from bsdtw_dask.storage.snapshot import OWN_ATTRIBUTES, Snapshot

logger = logging.getLogger(__name__)
RECENT = 10
"""For so many commits, the parts that were replaced stay for readers who still have them open."""
THIS_COMMIT = ""
"""Among `Transaction.tags`, it stands for the snapshot that is being made."""


class Transaction:
    """Until `commit`, the store shows none of it. In a dry run, nothing is written at all."""

    def __init__(self, location: Location, kind: str, command: str, dry_run: bool) -> None:
        self.location, self.kind, self.dry_run, self._command = location, kind, dry_run, command
        shown = read_root(location)
        latest = manifests.latest(location)
        self.manifest = latest or Manifest(kind)
        self.generation = self.manifest.number + 1
        self.before: Snapshot | None = None
        """None in a store that has no commit yet."""
        if latest or format_of(location):
            with suppress(UnfinishedError):
                self.before = snapshot_of(location, kind, latest)
            check_is_latest(location, self.manifest, shown)
        self._snapshot = self.before
        self.tags = dict(self.manifest.tags)
        """The file of the snapshot that each tag is to keep."""
        self.has_erased = False
        """Nothing that the commit leaves out may be kept for readers."""
        self.bears_damage = False
        """What is erased must go even from damaged files. `upgrade` repairs the rest of those."""
        self.is_from_scratch = False
        """The snapshot has begun without the store's recordings."""
        self.rewrites_view = False
        self.checkpoints = Checkpoints(location, self.generation, files.CHECKPOINTS, dry_run)
        inner = "" if kind == COHORT else f"{files.INNER_COHORT}/"
        self.signal_checkpoints = Checkpoints(
            location, self.generation, inner + files.CHECKPOINTS, dry_run
        )
        """These name their sources, so they lie with the signals."""

    @property
    def snapshot(self) -> Snapshot:
        """The snapshot that is being made. In an unfinished store, it is an error until `begin`."""
        return self._snapshot or snapshot_of(self.location, self.kind, None)

    @snapshot.setter
    def snapshot(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def change(self, **changes: object) -> None:
        """Give the snapshot other lists or attributes."""
        self.snapshot = self.snapshot.replace(**changes)

    def begin(self, attributes: dict[str, object], keeps_sources: bool = False) -> None:
        """Start from a snapshot without beats. A new store is marked as ours, and unfinished.

        One that is overwritten keeps its edits, and what it knows of whose its files are. If it
        `keeps_sources`, those can be compared with their files.
        """
        self.snapshot = Snapshot.of(self.location, self.kind, {"attributes": attributes})
        self.is_from_scratch = True
        if before := self.before:
            own = {n: before.attributes[n] for n in OWN_ATTRIBUTES if n in before.attributes}
            kept = ["edits", "waiting", "withdrawn"]
            kept += ["admissions", "sources", "claims", "catalogue"] if keeps_sources else []
            self.change(attributes=own | attributes, **{name: before.lists[name] for name in kept})
            self.has_erased = True
        elif not self.dry_run:
            self._remove_leftovers()
            write_root(self.location, self.kind, {"status": "incomplete"}, {})

    def abandon(self) -> None:
        """Take back a new store, unless it holds work to resume."""
        if self.before is None and not self.dry_run:
            for folder in (*files.FOLDERS, files.INNER_COHORT):
                (self.location / folder).prune()
            if not {*files.FOLDERS, files.INNER_COHORT} & {*self.location.children()}:
                (self.location / "zarr.json").remove()

    def tagged(self) -> dict[str, Snapshot]:
        """The snapshots that tags keep, by their files."""
        kept = sorted({*self.tags.values()} - {THIS_COMMIT})
        return {file: self.manifest.open(self.location, file) for file in kept}

    def replace_tagged(self, file: str, snapshot: Snapshot) -> None:
        """Let the tags that keep one snapshot keep another in its place."""
        if not self.dry_run:
            saved = self._save(snapshot)[1]
            self.tags = {tag: saved if kept == file else kept for tag, kept in self.tags.items()}

    def commit(self) -> None:
        """Make the snapshot the present one, unless it is. Then the view follows it."""
        if self.dry_run:
            return
        earlier = self.manifest
        self._pack_signals()
        self._remember_last_edit()
        self.snapshot, file = self._save(self.snapshot)
        tags = {tag: file if kept == THIS_COMMIT else kept for tag, kept in self.tags.items()}
        if self.has_erased:
            (self.location / files.FAILURES).remove()
        has_leftovers = earlier.recent or self.checkpoints or self.signal_checkpoints
        if (file, tags) != (earlier.snapshot, earlier.tags) or (self.has_erased and has_leftovers):
            self.manifest = self._next_manifest(file, tags)
            self.manifest.create(self.location)
        try:
            self._describe_despite_damage(earlier)
            garbage.collect(self.snapshot, self.manifest)
        except InputError:
            if self.manifest.is_latest(self.location):  # or else the later run does the same
                raise

    def _remember_last_edit(self) -> None:
        """Whatever takes edits away, their numbers are never given to others."""
        before, now = self.before or self.snapshot, self.snapshot
        is_changed = any(before.lists[n].names != now.lists[n].names for n in ("edits", "waiting"))
        if is_changed and before.last_edit > now.last_edit:
            self.change(attributes=now.attributes | {"last_edit": before.last_edit})

    def _pack_signals(self) -> None:
        tagged = self.tagged()
        if moved := packed_signals(self.signal_checkpoints, [self.snapshot, *tagged.values()]):
            self.snapshot = self.snapshot.with_arrays(moved)
            for file, snapshot in tagged.items():
                if not snapshot.is_converted and snapshot.arrays(moved):
                    self.replace_tagged(file, snapshot.with_arrays(moved))

    def _save(self, snapshot: Snapshot) -> tuple[Snapshot, str]:
        """Write the files that a snapshot lacks, and its own unless it is the present one."""
        base = Snapshot.of(self.location, self.kind, {})
        if self.before and self.manifest.number and self.manifest.format_version == FORMAT_VERSION:
            base = self.before
        snapshot = packed_tables(self.checkpoints, snapshot, base, self.bears_damage).saved(
            self.generation
        )
        if self.manifest.number and self.before and snapshot.document == self.before.document:
            return snapshot, self.manifest.snapshot
        folder = self.location / files.SNAPSHOTS
        return snapshot, files.put_json(folder, self.generation, snapshot.document)

    def _next_manifest(self, file: str, tags: dict[str, str]) -> Manifest:
        earlier = [] if self.has_erased else [self.manifest.snapshot, *self.manifest.recent]
        recent = [one for one in dict.fromkeys(earlier) if one not in ("", file)][:RECENT]
        manifest = Manifest(self.kind, self.generation, file, tags, recent, command=self._command)
        return manifest.stamped(self.snapshot)

    def _describe_despite_damage(self, earlier: Manifest) -> None:
        try:
            self._describe(earlier)
        except InputError as error:
            if not (self.bears_damage and self.manifest.is_latest(self.location)):
                raise
            view.discard(self.location)
            logger.warning("the store has no Zarr view until it is repaired: %s", error)

    def _describe(self, earlier: Manifest) -> None:
        """Bring what other tools see up to date. They may still see the `earlier` commit."""
        snapshot = self.snapshot
        root = read_root(self.location)["attributes"]
        identity = {"manifest": self.manifest.number, "lineage": self.manifest.snapshot}
        is_whole = (
            root.get("status") != "incomplete"
            and root.get("format_version") == FORMAT_VERSION
            and not self.rewrites_view
        )
        is_current = is_whole and identity.items() <= root.items()
        if is_current or not self.manifest.is_latest(self.location):
            return
        self._remove_leftovers()
        if snapshot.has_signals or format_of(snapshot.cohort):
            (snapshot.cohort / files.SIGNALS / "zarr.json").write_json(group({}), flush=True)
            write_root(snapshot.cohort, COHORT, {"status": "complete"} | identity)
        if self.kind == RESULTS:
            lists = {"edits": snapshot.edits.names, "subjects": snapshot.subjects.names or None}
            shown = self.before if is_whole and root.get("lineage") == earlier.snapshot else None
            write_view(self.manifest, snapshot, snapshot.shown_attributes | lists | identity, shown)

    def _remove_leftovers(self) -> None:
        if legacy.is_legacy(read_root(self.location)) or self.manifest.number == 1:
            legacy.remove_leftovers(self.location)


@contextmanager
def changing(
    location: Location, kind: str, command: str, dry_run: bool = False
) -> Iterator[Transaction]:
    """Begin a transaction, and explain a failed write."""
    check_is_store(location)
    transaction = None
    try:
        check_writable(location, kind)
        with nullcontext() if dry_run else Lock(location):
            yield (transaction := Transaction(location, kind, command, dry_run))
    except UnreachableError as error:
        raise InputError(f"{error}; the same command resumes once it is back") from None
    except (OSError, InputError) as error:
        is_open = transaction and transaction.manifest.number < transaction.generation
        if transaction and is_open and not transaction.manifest.is_latest(location):
            raise manifests.overtaken(location) from None  # its files may have been collected
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{location}: cannot write ({error}); check space and permissions, then run the same "
            "command again to resume"
        ) from error

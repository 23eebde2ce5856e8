"""The damaged files of a store, and taking them out of its snapshots."""

from dataclasses import dataclass, field

from bsdtw_dask.commands import check
from bsdtw_dask.storage.snapshot import Snapshot


@dataclass
class Damage:
    """The names of the parts and the arrays that cannot be read."""

    parts: set[str] = field(default_factory=set)
    arrays: set[str] = field(default_factory=set)
    checked: set[str] = field(default_factory=set)

    def search(self, snapshot: Snapshot) -> None:
        """Read those of a snapshot's files that no earlier one had."""
        self.arrays.update(check.damaged_signals(snapshot, self.checked))
        for table in snapshot.tables.values():
            self.parts.update(check.damaged_parts(table, self.checked))

    def tables_in(self, snapshot: Snapshot) -> list[str]:
        """The names of a snapshot's tables that have a damaged part."""
        return [n for n, t in snapshot.tables.items() if len(t.slices.select(file=self.parts))]


def without_damaged(snapshot: Snapshot, damage: Damage) -> Snapshot:
    """And without the derived rows for which a signal could not be read, since it may be back."""
    for table in snapshot.tables.values():
        table = table.without(file=damage.parts)
        table = table.without(failed=[True]) if table.parts.is_derived else table
        snapshot = snapshot.with_tables(table)
    return snapshot


def mended(tag: Snapshot, sound: Snapshot, damage: Damage) -> Snapshot:
    """A tag that shares damaged files takes their repair, as far as that holds the same."""
    for name, table in tag.tables.items():
        keys = [one.key for one in table.slices.rows(file=damage.parts)]
        ours = sound.tables.get(name)
        same = ours and ours.parts.definition == table.parts.definition
        if (
            ours
            and same
            and not table.parts.is_derived
            and len(again := ours.slices.rows(key=keys)) == len(keys)
        ):
            tag = tag.with_tables(table.changed(again))
        elif table.parts.is_derived:
            tag = tag.with_tables(table.changed(drop=keys))
    if not (damaged := tag.arrays(damage.arrays)):
        return tag
    arrays = (array for source in sound.sources.rows() for array in source.arrays)
    copies = {array.digest: array for array in arrays if array.array not in damage.arrays}
    return tag.with_arrays(
        {n: copies[one.digest] for n, one in damaged.items() if one.digest in copies}
    )

"""Twins: sources with the same samples, as far as the shorter one goes. Those count once."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.cohort.assembly.claims import Verdict
from bsdtw_dask.cohort.assembly.comparing import Read, is_repeated
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.catalogue.sources import Portion, Source
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.signals.probes import probed
from bsdtw_dask.storage.signals.updating import REESTIMATED_RATE, sample_ranges

Item = TypeVar("Item")
_Alike = dict[int, dict[frozenset[str], list[tuple[Source, Item]]]]
"""Sources with their items, by their lengths and then by their digests."""


def are_twins(one: Source, other: Source, read: Read | None = None) -> bool:
    """Whether one has all pulses of the other. A dead line has no probes, and so has no twin.

    Where digests cannot tell, only their probes are compared, unless their samples can be `read`.
    """
    shorter, longer = sorted((one, other), key=length_of)
    return _shares_probes(shorter, longer) and all(
        any(_begins(theirs, longer, ours, read) for theirs in probed(longer.channels))
        for ours in probed(shorter.channels)
    )


def _shares_probes(one: Source, other: Source) -> bool:
    ours, theirs = {*(one.probes or ())}, {*(other.probes or ())}
    return bool(ours and theirs) and (ours <= theirs or theirs <= ours)


def _begins(theirs: ChannelEntry, source: Source, ours: ChannelEntry, read: Read | None) -> bool:
    """Whether a channel of a source begins with ours, whose last sample may be half written."""
    is_as_long = ours.samples == theirs.samples
    if ours.digest == theirs.digest:
        return True
    if ours.samples > theirs.samples or (is_as_long and _is_copied(ours) and _is_copied(theirs)):
        return False
    if not math.isclose(ours.fs, theirs.fs, rel_tol=REESTIMATED_RATE):
        return False
    seconds = (ours.samples if is_as_long else ours.samples - 1) / theirs.fs
    kept = sample_ranges(spans.without([(0.0, seconds)], source.erased), theirs.fs)
    is_stored = ours.pieces and theirs.pieces  # it is not in a dry run
    return not (read and is_stored) or all(
        is_repeated(ours, range(*some), theirs, 0, read) for some in kept
    )


def _is_copied(channel: ChannelEntry) -> bool:
    """Only then is its digest that of its values. In place, it is that of the stored numbers."""
    return not channel.is_in_place


def length_of(source: Source) -> int:
    """The samples in all of its pulses."""
    return sum(channel.samples for channel in probed(source.channels))


class TwinIndex(Generic[Item]):
    """Things that stand for sources, to be found by any twin of those."""

    def __init__(self, pairs: Iterable[tuple[Source, Item]] = (), read: Read | None = None) -> None:
        self._read = read
        self._by_probe: dict[int, _Alike[Item]] = defaultdict(dict)
        self._by_last: dict[int, _Alike[Item]] = defaultdict(dict)
        for pair in pairs:
            self.add(*pair)

    def add(self, source: Source, item: Item) -> None:
        """Enter one."""
        probes, length, digests = source.probes or (), length_of(source), _digests_of(source)
        for alike in (
            *(self._by_probe[p] for p in probes[:-1]),
            *(self._by_last[p] for p in probes[-1:]),
        ):
            alike.setdefault(length, {}).setdefault(digests, []).append((source, item))

    def twins_of(self, source: Source) -> Iterator[Item]:
        """Those of a source's twins."""
        pairs = self._candidates(source, length_of(source)) if self._by_last else ()
        return (item for other, item in pairs if are_twins(source, other, self._read))

    def relatives_of(self, source: Source) -> Iterator[Item]:
        """Those of the sources with its probes, which have some of its samples if not all."""
        return (item for other, item in self._candidates(source) if _shares_probes(source, other))

    def _candidates(self, source: Source, length: int = -1) -> Iterator[tuple[Source, Item]]:
        """Of those with this length, only the ones whose digests do not rule them out."""
        probes, digests = source.probes or (), _digests_of(source)
        longer = (self._by_probe.get(probe, {}) for probe in probes[-1:])
        for alike in (*longer, *(self._by_last.get(probe, {}) for probe in reversed(probes))):
            for samples, by_digests in alike.items():
                for key in (digests, frozenset()) if digests and samples == length else by_digests:
                    yield from by_digests.get(key, ())


def _digests_of(source: Source) -> frozenset[str]:
    """Those of its pulses; none if any is in place, since it may then be a twin all the same."""
    pulses = probed(source.channels)
    return frozenset(one.digest for one in pulses if all(map(_is_copied, pulses)))


def stored_twins(stored: Pages[Source], sources: Iterable[Source]) -> list[Source]:
    """All sources of a list that may be these or their twins, with the rest of their files."""
    if not stored.names:
        return []
    sources = list(sources)
    probes = [source.probes or () for source in sources]
    searches = {
        "probes": [last for own in probes for last in own[-1:]],
        "last_probe": [probe for own in probes for probe in own],
        "id": [source.id for source in sources if source.channels],
    }
    found = (stored.select(["origin"], **{name: values}) for name, values in searches.items())
    return stored.rows(origin=pa.concat_tables(found)["origin"])


class TwinGroups:
    """Which files of some lists may hold twins of each other. No source is decoded for that."""

    def __init__(self, *lists: Pages[Source]) -> None:
        rows = pa.concat_tables(
            one.columns("origin", "part", "probes", "last_probe") for one in lists
        )
        probes = pc.list_flatten(rows["probes"])
        owners = rows.select(["origin", "part"]).take(pc.list_parent_indices(rows["probes"]))
        pairs = owners.append_column("probe", probes).filter(pc.is_in(probes, rows["last_probe"]))
        pairs = pairs.group_by(pairs.column_names, use_threads=False).aggregate([])
        pairs = pairs.append_column("key", source_keys(pairs))
        listed = [("origin", "list"), ("key", "list")]
        groups = pairs.group_by("probe", use_threads=False).aggregate(listed)
        shared = groups.filter(pc.greater(pc.list_value_length(groups["key_list"]), 1))
        self._groups: dict[str, list[list[str]]] = defaultdict(list)
        for group in (*shared["origin_list"].to_pylist(), *shared["key_list"].to_pylist()):
            for member in group:
                self._groups[member].append(group)

    def __contains__(self, origin: str) -> bool:
        return origin in self._groups

    def with_twins(self, origins: Iterable[str]) -> set[str]:
        """Some origins, those of their twins, and so on; or likewise some `source_keys`."""
        found, seen = set(origins), set()
        waiting = list(found & self._groups.keys())
        while waiting:
            for group in self._groups[waiting.pop()]:
                if id(group) not in seen:
                    seen.add(id(group))
                    waiting += [origin for origin in group if origin not in found]
                    found.update(group)
        return found


def source_keys(rows: Any) -> Any:
    """For Arrow rows with an origin and a part, one text for the two. It is never an origin."""
    return pc.binary_join_element_wise(rows["origin"], rows["part"], "/")


def count_once(verdicts: Sequence[Verdict], read: Read) -> None:
    """Of twins, the one counts that is a named subject's, is longer, or came first.

    If they are said to be of different subjects, none does.
    """
    originals, disputed = TwinIndex[Verdict]((), read), []
    for verdict in sorted((one for one in verdicts if one.counted), key=_rank):
        source = verdict.source
        twins = (one for one in originals.twins_of(source) if _may_stand_for(one, verdict))
        if (original := next(twins, None)) is None:
            originals.add(source, verdict)
        elif _are_of_others(verdict, original):
            disputed += [(verdict, original), (original, verdict)]
        else:
            verdict.copy_of = original
            original.copies.append(Portion(source.id, 0.0, source.seconds))
            verdict.count_none(_doubt_of_start(verdict, original))
    for verdict, other in disputed:
        verdict.count_none(
            f"it has the same samples as {other.source.name!r}, which is another subject's, so "
            "they are nobody's; delete the file that is misplaced, and take it out with `bsdtw "
            "remove --file`"
        )


def _rank(verdict: Verdict) -> tuple[bool, int, int, int, str]:
    source = verdict.source
    is_named = verdict.counted[0].is_named
    return not is_named, -length_of(source), source.arrival, len(source.name), source.name


def _may_stand_for(original: Verdict, copy: Verdict) -> bool:
    """What is said to be no patient's is a copy only of another file, with the same channels."""
    ours, theirs = (
        sorted(
            (c.name if len(v.source.channels) > 1 else "", c.signal, c.units)
            for c in v.source.channels
        )
        for v in (copy, original)
    )
    return copy.counted[0].is_named or (
        ours == theirs and copy.source.origin != original.source.origin
    )


def _are_of_others(one: Verdict, other: Verdict) -> bool:
    return any(
        ours.subject != theirs.subject and spans.shared([ours.span], [theirs.span])
        for ours in one.counted
        for theirs in other.counted
        if ours.is_named and theirs.is_named
    )


def _doubt_of_start(copy: Verdict, original: Verdict) -> str:
    moments = {one.timeline.spans[0].moment for one in (copy, original) if one.source.start}
    if len(moments) < 2:
        return ""
    return (
        f"it has the same samples as {original.source.name!r}, but another start, and is not "
        "counted; delete the file with the wrong clock, and take it out with `bsdtw remove --file`"
    )

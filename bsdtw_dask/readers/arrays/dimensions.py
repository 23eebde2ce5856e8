"""What each dimension tells apart: channels, segments or patients. It is never guessed."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import CHANNELS, PATIENTS, PULSE_SIGNALS, SEGMENTS
from bsdtw_dask.readers.arrays import excerpts, labels
from bsdtw_dask.readers.arrays.branches import Label
from bsdtw_dask.readers.arrays.excerpts import MOST_CHANNELS, Excerpt
from bsdtw_dask.readers.arrays.keys import KEY_OF_ROLE, keys_in
from bsdtw_dask.readers.arrays.labels import RECORDINGS
from bsdtw_dask.readers.arrays.model import (
    Position,
    folder_of,
    name_of,
)
from bsdtw_dask.readers.arrays.signals import FEWEST_SAMPLES, NAMES, Signal, Signals
from bsdtw_dask.readers.arrays.structure import Dimension, Structure
from bsdtw_dask.readers.channels import is_plain_name, kind_of
from bsdtw_dask.readers.overrides import ReadOptions

STATE_ROWS = "label them, or give --rows channels, --rows segments or --rows patients"
ReadExcerpt = Callable[[Signal, Position], Excerpt]


def structure_of(
    signals: Signals, options: ReadOptions, excerpt: ReadExcerpt, above: Sequence[Label]
) -> Structure:
    """Of the arrays that have the recordings' dimensions and share a rate, the longest are read.

    `above` are the labels of their branch.
    """
    judge = _Judge(signals, options, excerpt, above)
    leading = signals.leading
    dimensions = {dim: judge.dimension(leading, dim) for dim in leading.rows}
    for dim in [dim for dim, one in dimensions.items() if not one.role]:
        has_recordings = any(one.role not in ("", CHANNELS) for one in dimensions.values())
        dimensions[dim] = judge.settled(leading, dimensions[dim], bool(above) or has_recordings)
    needed = {
        dim: one.size for dim, one in dimensions.items() if one.role != CHANNELS and one.size > 1
    }
    fitting = [one for one in signals.all if needed.items() <= one.array.sizes.items()]
    judge.check_are_channels(fitting)
    groups = _groups(fitting, options)
    for group in groups:
        for signal in list(group):
            own = {dim: dimensions.get(dim) or judge.further(signal, dim) for dim in signal.rows}
            if all(one.role for one in own.values()):
                dimensions |= own
            else:
                group.remove(signal)
    taken = {signal.path for group in groups for signal in group}
    notices = [
        f"{one.path} is left out, since its rows or its rate may not be those of the longer arrays"
        for one in signals.all
        if one.path not in taken
        and kind_of(one.path) in PULSE_SIGNALS
        and one.length >= FEWEST_SAMPLES
    ]
    groups = list(filter(None, groups))
    used = {path for one in signals.all for path in (one.stamps, *one.scaling.values())} | taken
    entries = [path for path in judge.entries if path not in used]
    keys = {path: judge.keys[path] for path in entries if path in judge.keys}
    return Structure(signals.tree, groups, dimensions, entries, keys, notices)


def _groups(signals: list[Signal], options: ReadOptions) -> list[list[Signal]]:
    paced = [one for one in signals if one.rate or one.stamps]
    named = [one for one in signals if kind_of(one.path) in PULSE_SIGNALS]
    prefer_paced = paced and (not named or any(one.rate or one.stamps for one in named))
    groups: dict[tuple[str | None, ...], list[Signal]] = defaultdict(list)
    for signal in sorted(paced if prefer_paced else signals, key=lambda one: -one.length):
        group = groups[signal.rate, signal.stamps]
        if not group or group[0].length == signal.length:
            group.append(signal)
    if options.fs is None and len(groups) > 1 and (bare := groups.get((None, None))):
        raise InputError(f"it states no rate for {bare[0].path}; pass --fs")
    return list(groups.values())


class _Judge:
    """Decides what the dimensions of one tree are."""

    def __init__(
        self, signals: Signals, options: ReadOptions, excerpt: ReadExcerpt, above: Sequence[Label]
    ) -> None:
        self._tree, self._options = signals.tree, options
        self._excerpt, self._is_branch = excerpt, bool(above)
        tree, own = signals.tree, signals.leading.path
        self.entries = [p for p in tree if p != own and not (folder_of(p) and folder_of(p) in tree)]
        self.entries += [p for p in tree if p.startswith(f"{own}/")]
        """All but the leading signal, and the attributes of other arrays."""
        self.keys = keys_in(tree, self.entries, options, PATIENTS in (one.role for one in above))

    def dimension(self, signal: Signal, dim: str) -> Dimension:
        """By its labels alone. Its role is empty if they do not say."""
        tree, size = self._tree, signal.array.sizes[dim]
        lists = [p for p, one in tree.items() if dim in one.sizes and one.size == size]
        self._check_agree([path for path in lists if self.keys.get(path) == "subject"])
        lists.sort(key=lambda path: not tree[path].is_text)
        own = next((path for path in lists if name_of(path) == dim), None)
        keys = {self.keys[path]: path for path in [*lists[::-1], own] if path and path in self.keys}
        for key, role in (("subject", PATIENTS), ("stay", RECORDINGS), ("bed", RECORDINGS)):
            if key in keys and (size > 1 or labels.role_by_name(dim) != CHANNELS):
                by_name = labels.role_by_name(dim)
                role = by_name if by_name in (SEGMENTS, RECORDINGS) else role
                return Dimension(dim, size, role, keys, f"by {keys[key]}")
        texts = [path for path in lists if tree[path].is_text and NAMES.fullmatch(name_of(path))]
        named = own or next(iter(texts), None)
        by_labels = labels.role_by_labels(tree[named].texts()) if named else ""
        by_keys = next((role for role, key in KEY_OF_ROLE.items() if key in keys), "")
        reasons = (
            (labels.role_by_name(dim), "by that name"),
            (by_keys, f"by {keys.get(KEY_OF_ROLE.get(by_keys, ''))}"),
            (by_labels, "by their labels"),
            (self._options.rows, "as stated"),
        )
        role, why = next(((role, why) for role, why in reasons if role), ("", ""))
        if not role and size == 1:
            return Dimension(dim, size, CHANNELS, {}, "there is only one")
        is_counted = own and not labels.role_by_name(dim) and tree[own].is_number
        if named and (own or role in ("", CHANNELS, by_labels)):
            is_row_number = is_counted and labels.are_row_numbers(tree[named].texts(), 0)
            keys = keys if is_row_number else {KEY_OF_ROLE[role or CHANNELS]: named} | keys
        return Dimension(dim, size, role, keys, why)

    def _check_agree(self, lists: list[str]) -> None:
        """Groups that are read as one must have their subjects in the same order."""
        pairs = itertools.combinations(lists, 2)
        for one, other in (pair for pair in pairs if len(set(map(name_of, pair))) == 1):
            if self._tree[one].texts() != self._tree[other].texts():
                raise InputError(f"{one} and {other} differ; give both groups the same subjects")

    def settled(self, signal: Signal, dimension: Dimension, is_nested: bool) -> Dimension:
        """A dimension of channels if their signals show that; otherwise it raises."""
        kind, name, size = kind_of(signal.path), dimension.name, dimension.size
        if size <= MOST_CHANNELS and kind not in PULSE_SIGNALS:
            rows = (self._excerpt(signal, {name: place}) for place in range(size))
            if kind != "unknown" or excerpts.are_channels(list(rows), is_nested):
                return dimension._replace(role=CHANNELS, why="by their signals")
        raise InputError(
            f"nothing says whether {dimension.called} of {signal.path or 'its array'} are "
            f"channels, segments or patients; {STATE_ROWS}"
        )

    def further(self, signal: Signal, dim: str) -> Dimension:
        """One that the leading signal lacks. Without a role, its signal is left out."""
        dimension = self.dimension(signal, dim)
        if dimension.role == CHANNELS or dimension.size == 1:
            return dimension._replace(role=CHANNELS)
        kind = kind_of(signal.path)
        if kind in PULSE_SIGNALS and not dimension.role:
            return self.settled(signal, dimension, False)
        is_few = dimension.size <= MOST_CHANNELS and kind not in PULSE_SIGNALS
        return dimension._replace(role=CHANNELS if is_few else "", why="it is not the pulse")

    def check_are_channels(self, signals: list[Signal]) -> None:
        """Refuse several arrays that may each be a patient's.

        Those of unknown names must plainly be channels. Several that are called as one kind of
        pulse must not plainly beat apart.
        """
        longest = sorted(signals, key=lambda one: -one.length)[: 2 * MOST_CHANNELS]
        names = [self._tree[one.names].texts()[0] if one.names else one.path for one in longest]
        if len(names) < 2 or self._options.rows:
            return
        if labels.role_by_labels(names) == CHANNELS:
            kind = max(PULSE_SIGNALS, key=list(map(kind_of, names)).count)
            alike = {n: one for n, one in zip(names, longest, strict=True) if kind_of(n) == kind}
            usual = 2 if all(map(is_plain_name, alike)) else 1  # such as PPG1 and PPG2
            if len(alike) <= usual or self._is_branch:
                return
            firsts = [self._excerpt(one, {}) for one in alike.values() if not one.rows]
            is_in_doubt = excerpts.beat_apart(firsts)
        else:
            firsts = [self._excerpt(one, {}) for one in longest]
            has_several = sum(one.is_pulse for one in firsts) > 1
            is_in_doubt = has_several and not excerpts.are_channels(firsts, self._is_branch)
        if is_in_doubt:
            raise InputError(
                f"nothing says whether its arrays {', '.join(names[:4])} are channels, segments or "
                f"patients; {STATE_ROWS}"
            )

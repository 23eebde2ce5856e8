"""Which of the edits that a user gives are new, so that a table can be applied again."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.edit_log import ADD, DELETE, REVIEW, Edit
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.revisions import SAME_BEAT, apply_in_turn


def new_edits(results: Results, log: list[Edit], given: Sequence[Edit], where: str) -> list[Edit]:
    """The given edits that are to be made. A new deletion must meet a beat."""
    new = _still_to_make(log, given)
    known = {_line(one) for one in log}
    edits = defaultdict(list)
    for one in (*log, *new):
        edits[one[:2]].append(one)
    for recording, channel in {one[:2] for one in new if one.action == DELETE}:
        (series,) = (s for s in results.series_of(recording) if results["channel"][s] == channel)
        own = edits[recording, channel]
        met = apply_in_turn(results.detected_times(series), own).met
        for one, count in zip(own, met, strict=True):
            if one.action == DELETE and not count and _line(one) not in known:
                raise InputError(
                    f"{where}: {recording}, {channel} has no beat to delete at {one.start:.10g} s; "
                    f"give its `time`, to within {SAME_BEAT} s"
                )
    return new


def _still_to_make(log: list[Edit], given: Sequence[Edit]) -> list[Edit]:
    """All but those that the log has, so that a growing table can be applied again.

    Where beats are both added and deleted, the order matters. There the log must end with the
    table's edits, so that the last one wins.
    """
    every, new = [*log, *given], list[int]()
    for group in _overlapping(every):
        made = [_line(every[place]) for place in group if place < len(log)]
        places = group[len(made) :]
        lines = [_line(every[place]) for place in places]
        if {ADD, DELETE} <= {every[place].action for place in group}:
            starts = (k for k, line in enumerate(made) if [line] == lines[:1])
            first = next((k for k in starts if made[k:] == lines[: len(made) - k]), len(made))
            new += places[len(made) - first :]
        else:
            unmatched = Counter(made)
            for place, line in zip(places, lines, strict=True):
                unmatched[line] -= 1
                new += [place] * (unmatched[line] < 0)
    return [every[place] for place in sorted(new)]


def _overlapping(edits: Sequence[Edit]) -> list[list[int]]:
    """The places of edits that may mean the same beats, in groups. Other actions are kept apart."""
    kinds = [(one.recording, one.channel, one.action in (ADD, DELETE)) for one in edits]
    groups, reach = list[list[int]](), -math.inf
    for place in sorted(range(len(edits)), key=lambda place: (kinds[place], edits[place].start)):
        one = edits[place]
        if not groups or kinds[place] != kinds[groups[-1][0]] or one.start > reach:
            groups.append([])
            reach = -math.inf
        groups[-1].append(place)
        reach = max(reach, (one.stop or one.start) + 2 * SAME_BEAT)
    return list(map(sorted, groups))


def _line(edit: Edit) -> tuple[Any, ...]:
    """What a user's table says of it. A review of other samples is another."""
    return *edit[:6], edit.action == REVIEW and edit.digest

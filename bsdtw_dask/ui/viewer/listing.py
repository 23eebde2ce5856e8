"""The list as the reviewer has sorted and filtered it."""

import math
import operator
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

from bsdtw_dask.analysis.recording_warnings import rank_of
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.stores import Commit, ListedRecording

METADATA = "metadata:"
"""Before a column's name, in the field `sort`."""
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Listing:
    """By the fields of the page's form. A recording must pass every filter that is set."""

    def __init__(self, recordings: Mapping[str, ListedRecording], query: Query) -> None:
        self._recordings, self._query = recordings, query
        self._search = query.get("search", "").strip()

    @cached_property
    def titles(self) -> list[str]:
        """Those that pass, in order. The name that is searched for comes first, in any case."""
        wanted = self._search.casefold()
        exact = [title for title in self._ordered if title.casefold() == wanted]
        exact.sort(key=lambda title: title != self._search)
        passing = list(self._passing(self._ordered))
        if wanted:
            passing.sort(key=lambda title: self._recordings[title].subject.casefold() != wanted)
        return list(dict.fromkeys([*exact, *passing]))

    def onward(self, title: str, backwards: bool) -> list[str]:
        """From one recording on. It may have left the list, as when it has just been reviewed."""
        listed = set(self.titles)
        order = self.titles if title in listed else self._ordered
        order = order[::-1] if backwards else order
        first = order.index(title) if title in self._recordings else 0
        return [one for one in order[first:] if one in listed]

    def rows(self, titles: list[str]) -> list[dict[str, Any]]:
        """What the page shows of some."""
        shown = {title: self._recordings[title] for title in titles}
        names: dict[Commit | None, list[str]] = defaultdict(list)
        for listed in shown.values():
            names[listed.commit].append(listed.name)
        counts = {commit: commit.count_episodes(own) for commit, own in names.items() if commit}
        sorted_by = self._query.get("sort", "").partition(METADATA)[2]
        columns = dict.fromkeys([sorted_by, self._query.get("column", "")])
        return [
            summary_of(title, listed)
            | {"episodes": counts[listed.commit].get(listed.name, {}) if listed.commit else {}}
            | {"metadata": [listed.metadata[name] for name in columns if name in listed.metadata]}
            for title, listed in shown.items()
        ]

    @property
    def rank(self) -> int | None:
        """The place of the query's `recording` among all."""
        title = self._query.get("recording", "")
        return self._ordered.index(title) if title in self._recordings else None

    @cached_property
    def _ordered(self) -> list[str]:
        """All. The open one keeps the `rank` that it had before any edit, so none is missed."""
        titles, title = self._sorted(), self._query.get("recording", "")
        if "rank" in self._query and title in self._recordings:
            titles.remove(title)
            titles.insert(min(max(int(self._query.number("rank")), 0), len(titles)), title)
        return titles

    def _sorted(self) -> list[str]:
        """The worst first. Those that lack what is sorted by come last either way."""
        sort, is_reversed = self._query.get("sort", ""), "reversed" in self._query
        if not sort:
            return list(self._recordings)[:: -1 if is_reversed else 1]
        key_of = _SORT_KEYS.get(sort, partial(_metadata_key, column=sort.removeprefix(METADATA)))
        keys: dict[str, Any] = {title: key_of(listed) for title, listed in self._recordings.items()}
        known = [title for title, key in keys.items() if key is not None]
        lacking = [title for title, key in keys.items() if key is None]
        return sorted(known, key=keys.__getitem__, reverse=is_reversed) + lacking

    def _passing(self, titles: Iterable[str]) -> Iterable[str]:
        query, wanted = self._query, self._search.casefold()
        kind, share = query.get("episodes"), query.number("usable") / 100

        def cells(listed: ListedRecording) -> list[str]:
            """That of the `column`; without one, all."""
            return [cell for n, cell in listed.metadata.items() if n == query.get("column", n)]

        filters: dict[str, Callable[[ListedRecording], Any]] = {
            "warnings": lambda one: one.warnings,
            "episodes": lambda one: _episodes(one) if kind == "any" else kind in _episodes(one),
            "failed": lambda one: one.status != "ok",
            "unreviewed": lambda one: not one.is_reviewed,
            "usable": lambda one: one.usable is not None and one.usable < share,
            "value": lambda one: any(_fits(cell, query["value"]) for cell in cells(one)),
        }
        chosen = [passes for name, passes in filters.items() if name in query]
        for title in titles:
            listed = self._recordings[title]
            is_found = wanted in title.casefold() or wanted in listed.subject.casefold()
            if is_found and all(passes(listed) for passes in chosen):
                yield title


def summary_of(title: str, listed: ListedRecording) -> dict[str, Any]:
    """What both the list and the heading say of a recording."""
    fields = ("subject", "status", "reason", "usable", "warnings")
    return {"name": title, "reviewed": listed.is_reviewed} | {n: getattr(listed, n) for n in fields}


def _episodes(listed: ListedRecording) -> Counter[str]:
    counts = listed.commit.episode_counts if listed.commit else {}
    return counts.get(listed.name) or Counter()


def _episodes_key(listed: ListedRecording) -> tuple[int, int] | None:
    counts = _episodes(listed)
    return (-counts["no_pulse"], -counts.total()) if counts else None


def _metadata_key(listed: ListedRecording, column: str) -> tuple[float, str] | None:
    if (cell := listed.metadata.get(column)) is None:
        return None
    return math.inf if math.isnan(number := number_in(cell)) else number, cell.casefold()


_SORT_KEYS: dict[str, Callable[[ListedRecording], Any]] = {
    "warnings": lambda one: min(map(rank_of, one.warnings), default=None),
    "episodes": _episodes_key,
    "usable": lambda one: one.usable,
    "failed": lambda one: None if one.status == "ok" else one.status,
}


def _fits(cell: str, typed: str) -> bool:
    """`typed` is a value in any letter case, or a bound such as `>=65`."""
    if bound := re.fullmatch(r"\s*([<>]=?)(.*)", typed):
        return bool(_COMPARISONS[bound[1]](number_in(cell), number_in(bound[2])))
    return cell.casefold() == typed.strip().casefold() or number_in(cell) == number_in(typed)

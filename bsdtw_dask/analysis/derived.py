"""Reading the tables that follow from the beats. What a store lacks is computed on demand."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables.episodes import ARRESTS, COLUMNS, EPISODES, declare_episodes
from bsdtw_dask.methods.episodes.definitions import KINDS, Thresholds
from bsdtw_dask.storage.parts import Columns, Parts, Slice, blank
from bsdtw_dask.storage.reading import read_slices
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.labels import of_children

BLOCK_ROWS = 2**16
Stored = list[tuple[int, list[Slice]]]
"""Some series, each with its slices in one table."""

_UNKNOWN = {
    "fused": "{:,} recordings were analysed by a method that fuses channels, so no_pulse and "
    "hypotension are not known for them; run the default method",
    "lost": "the signals of {:,} channels could not be read, so no_pulse is not known for them; "
    "put the signals back, and run `bsdtw upgrade`",
    "old": "{:,} pressure lines are from an earlier release, so no_pulse and hypotension are not "
    "known for them; run `bsdtw upgrade`",
    "no site": "{:,} pressure lines may not be arterial, so no_pulse and hypotension are not known "
    "for them; a settings file can state their site",
}


class DerivedTables:
    """Those of one snapshot. Their rows are in order of a column `series`."""

    def __init__(
        self, results: Results, thresholds: Thresholds | None = None, keep_doubtful: bool = False
    ) -> None:
        self.results, self._thresholds = results, thresholds or Thresholds()
        self.withheld_kinds = [] if keep_doubtful else self._thresholds.adult_kinds
        """The kinds of episode that children do not get."""
        self._episodes = declare_episodes(self._thresholds)
        self._computed: dict[int, dict[str, Columns]] = {}
        self._unread: set[int] = set()

    @cached_property
    def of_children(self) -> NDArray[np.bool_]:
        """Whether each series is a child's."""
        return of_children(self.results)

    @cached_property
    def _keys(self) -> Any:
        return self.results.column("derived")

    def analysed(self, series: Any = None) -> list[int]:
        """Those of some series, or of all, that have rows."""
        every = np.flatnonzero(self.results.analysed)
        return (every if series is None else np.intersect1d(every, series)).tolist()

    def parts(self, table: Table, output: str) -> Parts:
        """Where one output of a table is stored."""
        return self.results.snapshot.table(output, table.outputs[output]).parts

    def stored(self, table: Table, output: str, series: Sequence[int]) -> list[Stored] | None:
        """In blocks that are read together; None unless the store has them all."""
        keys = pc.map_lookup(self._keys.take(np.array(series, np.int64)), table.name, "first")
        held = self.results.snapshot.table(output, table.outputs[output]).slices.select()
        places = pc.index_in(pc.list_flatten(keys), held["key"])
        if keys.null_count or places.null_count:
            return None
        slices = map(Slice, *held.take(places).to_pydict().values())
        counts = pc.list_value_length(keys).to_pylist()
        pairs = (
            (one, [next(slices) for _ in range(n)]) for one, n in zip(series, counts, strict=True)
        )
        return list(execution.batched(pairs, lambda p: sum(s.rows for s in p[1]), BLOCK_ROWS))

    def blocks(self, table: str, names: Sequence[str], series: Any = None) -> Iterator[Columns]:
        """Some columns of `EPISODES`, `ARRESTS` or `TIMELINES`."""
        if table != EPISODES or not self.of_children.any():
            yield from self._blocks(table, names, series)
            return
        for block in self._blocks(table, list({*names, "kind"}), series):
            kept = ~(
                self.of_children[block["series"]] & np.isin(block["kind"], self.withheld_kinds)
            )
            yield {name: block[name][kept] for name in (*names, "series")}

    def _blocks(self, output: str, names: Sequence[str], series: Any) -> Iterator[Columns]:
        chosen, is_default = self.analysed(series), self._thresholds == Thresholds()
        stored = self.stored(self._episodes, output, chosen) if is_default else None
        if stored is not None:
            self._unread.update(one for block in stored for one, (own,) in block if own.failed)
            parts = self.parts(self._episodes, output)
            yield from (read_stored(parts, names, block) for block in stored)
        elif chosen:
            self._compute([one for one in chosen if one not in self._computed])
            own = [self._computed[one][output] for one in chosen]
            yield {
                name: np.concatenate([rows[name] for rows in own]) for name in (*names, "series")
            }

    def read(self, table: str, names: Sequence[str], series: Any = None) -> Columns:
        """Likewise, in one block."""
        empty = {name: blank(COLUMNS[table][name], 0) for name in names}
        blocks = [empty | {"series": np.empty(0, np.int64)}, *self.blocks(table, names, series)]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def what_is_unknown(self, series: Any = None) -> list[str]:
        """Notices on the episodes that were read, so that a lack is not taken for a finding."""
        results, chosen = self.results, self.analysed(series)
        signals, lines = results["signal"][chosen], {n: c[chosen] for n, c in results.lines.items()}
        is_line, is_fused = signals == "abp", signals == "multi"
        counts = {
            "fused": is_fused.sum(),
            "lost": (np.isin(chosen, list(self._unread)) & ~is_fused).sum(),
            "old": sum(units is None for units in results["units"][chosen][is_line]),
            "no site": sum(
                site is None for site in lines["site"][is_line & (lines["units"] == "mmHg")]
            ),
        }
        notices = [_UNKNOWN[why].format(count) for why, count in counts.items() if count]
        children = set(results["recording"][chosen][self.of_children[chosen]].tolist())
        if children and self.withheld_kinds:
            kinds = ", ".join(KINDS[kind] for kind in self.withheld_kinds)
            notices.append(
                f"{len(children):,} recordings are of children, who get no episodes by adults' "
                f"thresholds ({kinds}); give theirs, as in --threshold tachycardia_rate=180"
            )
        return notices

    def with_no_pulse(self) -> set[str]:
        """The recordings that have such an episode, as far as that is stored."""
        arrests = self.results.snapshot.table(ARRESTS, self._episodes.outputs[ARRESTS])
        slices = arrests.slices.columns("key", "rows").filter(pc.field("rows") > 0)
        if not len(slices):
            return set()
        keys = pc.map_lookup(self._keys, self._episodes.name, "first")
        series = pc.list_parent_indices(keys).filter(pc.is_in(pc.list_flatten(keys), slices["key"]))
        return set(self.results["recording"][series.to_numpy()])

    def _compute(self, series: Sequence[int]) -> None:
        from bsdtw_dask.dataflow.queries import Query

        query = Query.of(self.results, self._episodes, series)
        for batch, answer in zip(query.batches, query.answers("Episodes"), strict=True):
            self._unread.update(answer.incomplete)
            for one in (one for question in batch for one in question.series):
                self._computed[one] = {
                    name: _of_series(rows, one) for name, rows in answer.outputs.items()
                }


def _of_series(columns: Columns, series: int) -> Columns:
    rows = slice(*columns["series"].searchsorted([series, series + 1]))
    return {name: column[rows] for name, column in columns.items()}


def read_stored(parts: Parts, names: Sequence[str], block: Stored) -> Columns:
    """Some columns of a block, and `series`."""
    columns = read_slices(parts, [one for _, slices in block for one in slices], names)
    counts = [sum(one.rows for one in slices) for _, slices in block]
    return columns | {"series": np.repeat([series for series, _ in block], counts)}

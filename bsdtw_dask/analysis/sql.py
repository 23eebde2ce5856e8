"""SQL over a results store, on DuckDB. A query can read its tables and touch nothing else."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import duckdb
import pyarrow as pa

from bsdtw_dask.analysis import pruning
from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.tables import TableOptions, open_table, table_names
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.readers.study.spreadsheets import TableLike
from bsdtw_dask.readers.study.user_tables import read_user_table
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.arrow import ArrowTable
from bsdtw_dask.tables.beats import with_places
from bsdtw_dask.tables.clocks import zone_of
from bsdtw_dask.tables.subset import Subset

if TYPE_CHECKING:
    import pandas as pd

MAX_LISTED = 60
_SANDBOX = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}


@takes_beats_in_memory
def query(
    results: ResultsLike,
    sql: str,
    *,
    window_minutes: float = 5.0,
    keep_ectopic: bool = False,
    tables: Mapping[str, Any] | None = None,
    step_minutes: float | None = None,
    thresholds: Mapping[str, float] | None = None,
    keep_doubtful: bool = False,
    periods: "TableLike | None" = None,
) -> "pd.DataFrame":
    """Answer one SQL ``SELECT`` over the tables of a results store.

    The tables are ``beats``, ``recordings``, ``windows``, ``episodes``, ``features``,
    ``numerics``, ``edits``, and each one that `map_beats` stored. Only the columns that the query
    names are read, a chunk at a time.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    sql : str
        The query, in DuckDB's dialect. NaN is NULL, and the tables carry the subject's metadata.
    window_minutes : float, default 5
        The length in minutes of a row of ``windows``.
    keep_ectopic : bool, default False
        As for `windows`.
    tables : mapping of str to DataFrame or path, optional
        Your own tables by name, as data frames or as CSV, xlsx or Parquet files.
    step_minutes : float, optional
        As for `windows`.
    thresholds : mapping of str to float, optional
        As for `episodes`.
    keep_doubtful : bool, default False
        Also give the values that are NULL because they are doubtful.
    periods : path or pandas.DataFrame, optional
        As for `windows`. They are then the rows of the table ``windows``.

    Returns
    -------
    pandas.DataFrame
        The answer.

    Examples
    --------
    >>> import bsdtw_dask
    >>> sql = "select ward, count(*) as windows from windows group by ward order by ward"
    >>> bsdtw_dask.query("results.zarr", sql)
           ward  windows
    0   cardiac       12
    1   medical       12
    2  surgical       12
    """
    options = TableOptions.of(
        window_minutes, keep_ectopic, step_minutes, thresholds, keep_doubtful, periods
    )
    with run_query(subset_of(results), sql, options, tables or {}) as answer:
        return answer.frame()


class Answer:
    """A query, which runs as it is fetched. If doubtful values left gaps in it, it says why."""

    def __init__(self, relation: Any, tables: list[ArrowTable]) -> None:
        self.relation, self._tables = relation, tables

    def frame(self) -> "pd.DataFrame":
        """All of it."""
        frame = self.relation.df()
        self._explain(frame.empty or any(cells.hasnans for _, cells in frame.items()))
        return frame

    def rows(self, most: int) -> list[tuple[Any, ...]]:
        """Its first rows."""
        rows = self.relation.limit(most).fetchall()
        self._explain(not rows or any(cell is None for row in rows for cell in row))
        return rows

    def batches(self) -> tuple[Any, Iterator[Any]]:
        """Its Arrow schema, and all of it a batch at a time."""
        reader = pa.RecordBatchReader.from_stream(self.relation)

        def watched() -> Iterator[Any]:
            rows = nulls = 0
            for batch in reader:
                rows, nulls = rows + len(batch), nulls + sum(c.null_count for c in batch.columns)
                yield batch
            self._explain(not rows or nulls > 0)

        return reader.schema, watched()

    def _explain(self, has_gaps: bool) -> None:
        for one in self._tables:
            one.table.explain(has_gaps)


@contextmanager
def run_query(
    subset: Subset,
    sql: str,
    options: TableOptions,
    own: Mapping[str, Any],
    places: bool = False,
) -> Iterator[Answer]:
    """With `places`, the table `beats` has the column `beat` too."""
    sources, ours = dict[str, _ArrowSource](), table_names(subset.results)
    for name in own:
        if not name.isidentifier() or name.lower() in ours:
            raise InputError(
                f"{name!r} cannot name your table; use a word other than {', '.join(ours)}"
            )
    given = {name: read_user_table(table, zone_of(subset.results)) for name, table in own.items()}
    with (
        scratch_folder() as spill,
        duckdb.connect(config={**_SANDBOX, "temp_directory": str(spill)}) as connection,
    ):
        try:
            for setting in ("enable_external_access = false", "lock_configuration = true"):
                connection.execute(f"SET {setting}").fetchall()
            tables, columns = pruning.referenced_names(tree := _parsed(connection, sql))
            for name in ours:
                if name in tables or (not tables and name != "features"):
                    opened = open_table(subset, name, options)
                    table = ArrowTable(
                        with_places(opened) if name == "beats" and places else opened
                    )
                    series = pruning.series_wanted(connection, tree, name, table.of_series)
                    sources[name] = _ArrowSource(table, columns, series)
                    connection.register(name, sources[name])
            for name, cells in given.items():
                connection.register(name, cells)
            yield Answer(connection.sql(sql), [source.table for source in sources.values()])
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            failure = next((source.failure for source in sources.values() if source.failure), None)
            if failure or not isinstance(error, OSError):
                raise failure or _query_error(error, sources, given, ours) from None
            raise


def _parsed(connection: Any, sql: str) -> pruning.Node:
    statements = connection.extract_statements(sql)
    select = len(statements) == 1 and statements[0].type == duckdb.StatementType.SELECT
    if not select and re.search(r"(?i)\bpivot\b", sql):
        raise InputError(
            "a PIVOT must list its values: PIVOT windows ON ward IN ('a', 'b') USING ..."
        )
    if not select:
        raise InputError("a query is one SELECT statement, and cannot change the store")
    return pruning.syntax_tree(connection, sql)


class _ArrowSource:
    """A table cut down to what is wanted. DuckDB asks for a new stream for each scan."""

    def __init__(self, table: ArrowTable, wanted: set[str] | None, series: Any) -> None:
        self.table, self.failure, self._series = table, None, series
        self.columns = list(table.table.columns)
        names = [name for name in self.columns if wanted is None or name.lower() in wanted]
        self._names = names or ["recording"]

    def __arrow_c_schema__(self) -> Any:
        return self.table.schema(self._names).__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        reader = pa.RecordBatchReader.from_batches(self.table.schema(self._names), self._batches())
        return reader.__arrow_c_stream__(requested_schema)

    def _batches(self) -> Iterator[Any]:
        try:
            yield from self.table.batches(self._names, self._series)
        except InputError as error:  # DuckDB would bury it in a traceback
            self.failure = error  # type: ignore[assignment]
            raise


def _query_error(
    error: Exception, sources: dict[str, _ArrowSource], given: dict[str, Any], ours: list[str]
) -> InputError:
    lines = [str(error).splitlines()[0]]
    if isinstance(error, duckdb.BinderException) and "column" in lines[0].lower():
        for name, source in sources.items():
            columns = source.columns
            more = f", ... (describe {name} lists all)" if len(columns) > MAX_LISTED else ""
            lines.append(f"{name} has: {', '.join(columns[:MAX_LISTED])}{more}")
        lines += [f"{name} has: {', '.join(table.column_names)}" for name, table in given.items()]
    elif isinstance(error, duckdb.ParserException) and '"end"' in lines[0].lower():
        lines.append('end is a word of SQL; for the column, write "end" in double quotes')
    elif isinstance(error, duckdb.CatalogException) and "table" in lines[0].lower():
        lines.append(f"the tables are: {', '.join([*ours, *given])}")
    return InputError("the query failed: " + "\n".join(lines))

"""What a query's syntax tree says of the columns and the series that it can need."""

import copy
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Node = dict[str, Any]
_VOLATILE = ("random", "uuid", "gen_random_uuid", "nextval", "error")


def syntax_tree(connection: Any, sql: str) -> Node:
    """The query as DuckDB parses it."""
    return json.loads(connection.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()[0][0])


def nodes_of(tree: Any) -> Iterator[Node]:
    """Every node of a syntax tree, at any depth."""
    waiting = [tree]
    while waiting:
        if isinstance(node := waiting.pop(), dict):
            yield node
            waiting += node.values()
        elif isinstance(node, list):
            waiting += node


def referenced_names(tree: Node) -> tuple[set[str], set[str] | None]:
    """The tables that a query names, and its columns; None if it might use any."""
    tables, aliases, columns, anything = set(), set(), set(), tree["error"]
    for node in nodes_of(tree):
        if node.get("type") == "BASE_TABLE":
            tables.add(node["table_name"].lower())
            aliases.add(node["alias"].lower())
            anything |= bool(node["column_name_alias"])
        columns |= {name.lower() for name in node.get("column_names", [])[-1:]}
        if node.get("class") == "FUNCTION":  # `ibi.round(1)` parses as a function of a schema
            qualified = node.get("qualified_name", {}).get("path", [])[:-1]
            columns |= {name.lower() for name in (node.get("schema", ""), *qualified) if name}
        columns |= {name.lower() for name in node.get("using_columns", [])}
        anything |= node.get("class") in ("STAR", "POSITIONAL_REFERENCE")
        anything |= node.get("ref_type") == "NATURAL" or node.get("type") in ("PIVOT", "SHOW_REF")
    whole_rows = (columns & (tables | aliases)) - ({"beats"} if "beats" not in tables else set())
    return tables, None if anything or whole_rows else columns


def series_wanted(
    connection: Any, tree: Node, table: str, labels: dict[str, Any]
) -> NDArray[np.int64] | None:
    """The series that meet the query's conditions on `labels`, or None if it may need all."""
    uses = [node for node in nodes_of(tree) if str(node.get("table_name")).lower() == table]
    found = []
    for select in (node for node in nodes_of(tree) if node.get("type") == "SELECT_NODE"):
        for use in (one for one in _joined(select["from_table"]) if any(one is u for u in uses)):
            name = (use["alias"] or table).lower()
            terms = [t for t in _terms(select["where_clause"]) if _depends_only_on(t, name, labels)]
            if not terms or select.get("sample") or use.get("sample") or use["column_name_alias"]:
                return None
            found.append(_matching_series(connection, terms, labels))
    return np.unique(np.concatenate(found)) if 0 < len(found) == len(uses) else None


def _joined(source: Node) -> list[Node]:
    """The tables whose rows can as well be filtered before they are joined."""
    if source.get("join_type") == "INNER" and source["ref_type"] in ("REGULAR", "CROSS"):
        return [*_joined(source["left"]), *_joined(source["right"])]
    return [source]


def _terms(condition: Node | None) -> list[Node]:
    if condition and condition["type"] == "CONJUNCTION_AND":
        return [term for child in condition["children"] for term in _terms(child)]
    return [condition] if condition else []


def _depends_only_on(term: Node, table: str, labels: dict[str, Any]) -> bool:
    """Whether it depends on that table's labels, and on nothing else."""
    known = {label.lower() for label in labels}
    paths = [
        [n.lower() for n in node["column_names"]]
        for node in nodes_of(term)
        if "column_names" in node
    ]
    return (
        bool(paths)
        and all(path[-1] in known and path[:-1] in ([], [table]) for path in paths)
        and not any(
            node.get("class") in ("SUBQUERY", "STAR", "POSITIONAL_REFERENCE")
            or (
                node.get("class") == "FUNCTION"
                and any(f'"{n}' in json.dumps(node) for n in _VOLATILE)
            )
            for node in nodes_of(term)
        )
    )


def _matching_series(
    connection: Any, terms: list[Node], labels: dict[str, Any]
) -> NDArray[np.int64]:
    """A condition that cannot be tried by itself passes all, and the query will say why."""
    passing = np.arange(len(next(iter(labels.values()))))
    connection.register("labels of series", pa.table(labels | {"its row": passing}))
    probe = syntax_tree(connection, 'SELECT "its row" FROM "labels of series"')
    for term in copy.deepcopy(terms):
        for node in (node for node in nodes_of(term) if "column_names" in node):
            node["column_names"] = node["column_names"][-1:]
        probe["statements"][0]["node"]["where_clause"] = term
        with suppress(duckdb.Error):
            sql = connection.execute(
                "SELECT json_deserialize_sql(?)", [json.dumps(probe)]
            ).fetchall()[0][0]
            passing = np.intersect1d(passing, connection.execute(sql).fetchnumpy()["its row"])
    connection.unregister("labels of series")
    return passing

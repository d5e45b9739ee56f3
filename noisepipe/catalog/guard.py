"""What users' SQL may do: read. Some of DuckDB's table functions write files or change settings, and
each release adds more, so those that are allowed are listed."""

import json
import re
from collections.abc import Iterator
from typing import Any

import duckdb

from noisepipe.common.errors import UsageError

_READING = re.compile(
    r"read_(csv|json|ndjson|parquet|text|blob)\w*|parquet_\w+|duckdb_\w+|pragma_\w+|sniff_csv|glob"
    r"|range|generate_series|repeat(_row)?|unnest|json_(each|tree)|histogram(_values)?|summary"
    r"|query_table|pg_timezone_names"
)


def check_reads_only(connection: Any, query: str) -> None:
    statements = connection.extract_statements(query)
    if len(statements) != 1 or statements[0].type != duckdb.StatementType.SELECT:
        raise UsageError("a query is one SELECT statement: it cannot change the catalog")
    ((tree,),) = connection.execute(
        "SELECT json_serialize_sql(?)", [statements[0].query]
    ).fetchall()
    parsed = json.loads(tree)
    if parsed["error"]:
        raise UsageError(f"a query is one SELECT statement: {parsed['error_message']}")
    for name in _table_functions(parsed):
        if not _READING.fullmatch(name.lower()):
            raise UsageError(f"a query may only read, so it cannot call {name}")


def _table_functions(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        if node.get("type") == "TABLE_FUNCTION":
            yield node["function"].get("function_name", "this function")
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _table_functions(child)

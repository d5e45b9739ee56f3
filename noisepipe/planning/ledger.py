"""What the catalog holds of each source, on disk and indexed, so that memory stays flat."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import duckdb

from noisepipe.catalog.database import Database
from noisepipe.catalog.files import parquet_files
from noisepipe.common.errors import UsageError
from noisepipe.planning.jobs import TRANSIENT
from noisepipe.store.workspace import Workspace


class Done(NamedTuple):
    """The current attempt at one source and method."""

    method: str
    path: str
    attempt: int
    fingerprint: str | None
    method_version: int
    settings_hash: str
    settings: str
    store: str | None
    problem: str | None  # the message of a failed row
    transient: bool


_CURRENT = f"""
SELECT source, method, any_value(path), max(attempt), any_value(fingerprint),
       any_value(method_version), any_value(settings_hash), any_value(settings), any_value(store),
       any_value(message) FILTER (status = 'failed'), bool_or(list_contains(flags, '{TRANSIENT}'))
FROM noise {{where}} GROUP BY source, method"""


class Ledger:
    def __init__(self, workspace: Workspace, where: str | None = None) -> None:
        """With `where`, only the sources that have a row for which that SQL holds."""
        self._index = sqlite3.connect("", check_same_thread=False)  # a temporary file
        self._index.executescript(
            f"""CREATE TABLE done (source, {", ".join(Done._fields)});
            CREATE INDEX by_source ON done (source);
            CREATE TABLE seen (source PRIMARY KEY) WITHOUT ROWID"""
        )
        if where or parquet_files(workspace.catalog):
            with closing(Database(workspace)) as database:
                try:
                    database.read(lambda connection: self._load(connection, where))
                except duckdb.Error as error:
                    raise UsageError(
                        f"{'--where' if where else workspace.catalog}: {error}"
                    ) from None

    def _load(self, connection: Any, where: str | None) -> None:
        chosen = f"WHERE source IN (SELECT source FROM noise WHERE {where}\n)" if where else ""
        query = _CURRENT.format(where=chosen)
        if len(connection.extract_statements(query)) != 1:
            raise UsageError("--where takes one SQL condition")
        self._index.execute("DELETE FROM done")
        result = connection.execute(query)
        marks = ", ".join("?" * (1 + len(Done._fields)))
        while rows := result.fetchmany(10_000):
            self._index.executemany(f"INSERT INTO done VALUES ({marks})", rows)

    def of(self, source: str) -> dict[str, Done]:
        rows = self._index.execute("SELECT * FROM done WHERE source = ?", (source,))
        return {row[1]: Done(*row[1:]) for row in rows}

    def sources(self) -> Iterator[str]:
        return (row[0] for row in self._index.execute("SELECT DISTINCT source FROM done"))

    def is_first_sight(self, source: str) -> bool:
        return bool(
            self._index.execute("INSERT OR IGNORE INTO seen VALUES (?)", (source,)).rowcount
        )

    def close(self) -> None:
        self._index.close()

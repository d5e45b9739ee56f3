"""What the catalog holds of each source, on disk and indexed, so that memory stays flat."""

import json
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import duckdb

from noisepipe.catalog.database import Database
from noisepipe.catalog.files import parquet_files
from noisepipe.common.errors import UsageError
from noisepipe.planning.jobs import Job, Place
from noisepipe.planning.outcomes import TRANSIENT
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
    set_state: str | None

    @property
    def place(self) -> Place | None:
        state = json.loads(self.set_state) if self.set_state else None
        return state and Place(*(state[field] for field in Place._fields))


def latest_of(done: dict[str, Done]) -> Done:
    return max(done.values(), key=lambda row: row.attempt)


_CURRENT = f"""
SELECT source, method, any_value(path), max(attempt), any_value(fingerprint),
       any_value(method_version), any_value(settings_hash), any_value(settings), any_value(store),
       any_value(message) FILTER (status = 'failed'), bool_or(list_contains(flags, '{TRANSIENT}')),
       any_value(set_state), {{chosen}}
FROM noise {{where}} GROUP BY source, method"""
_IS_CHOSEN = "source IN (SELECT source FROM chosen)"
_OR_IN_THEIR_SETS = f"WHERE {_IS_CHOSEN} OR image_set IN (SELECT image_set FROM chosen)"
_SET = "json_extract(set_state, '$.name')"


class Ledger:
    def __init__(self, workspace: Workspace | None, where: str | None = None) -> None:
        """With `where`, only the sources that have a row for which that SQL holds."""
        self._index = sqlite3.connect("", check_same_thread=False)  # a temporary file
        self._index.executescript(
            f"""CREATE TABLE done (source, {", ".join(Done._fields)}, chosen);
            CREATE INDEX by_set ON done ({_SET}) WHERE set_state IS NOT NULL;
            CREATE TABLE deferred (name, job);
            CREATE INDEX by_name ON deferred (name);
            CREATE INDEX by_source ON done (source);
            CREATE TABLE seen (source PRIMARY KEY) WITHOUT ROWID"""
        )
        if workspace and (where or parquet_files(workspace.catalog)):
            with closing(Database(workspace)) as database:
                try:
                    database.read(lambda connection: self._load(connection, where), where or "")
                except duckdb.Error as error:
                    raise UsageError(
                        f"{'--where' if where else workspace.catalog}: {error}"
                    ) from None

    def _load(self, connection: Any, where: str | None) -> None:
        query = _CURRENT.format(chosen="true", where="")
        if where:
            query = f"WITH chosen AS (SELECT source, image_set FROM noise WHERE {where}\n)"
            query += _CURRENT.format(chosen=_IS_CHOSEN, where=_OR_IN_THEIR_SETS)
        if len(connection.extract_statements(query)) != 1:
            raise UsageError("--where takes one SQL condition")
        self._index.execute("DELETE FROM done")
        result = connection.execute(query)
        marks = ", ".join("?" * (2 + len(Done._fields)))
        while rows := result.fetchmany(10_000):
            self._index.executemany(f"INSERT INTO done VALUES ({marks})", rows)

    def of(self, source: str) -> dict[str, Done]:
        rows = self._index.execute("SELECT * FROM done WHERE source = ?", (source,))
        return {row[1]: Done(*row[1:-1]) for row in rows}

    def sources(self) -> Iterator[str]:
        rows = self._index.execute("SELECT DISTINCT source FROM done WHERE chosen")
        return (row[0] for row in rows)

    def defer(self, place: Place, job: Job) -> None:
        self._index.execute(
            "INSERT INTO deferred VALUES (?, ?)", (place.name, pickle.dumps((place, job)))
        )

    def sets(self) -> Iterator[tuple[str, list[tuple[Place, Job]], list[str]]]:
        """Each one's name, its deferred jobs, and the other sources that the catalog has in it."""
        for (name,) in self._index.execute("SELECT DISTINCT name FROM deferred ORDER BY name"):
            rows = self._index.execute("SELECT job FROM deferred WHERE name = ?", (name,))
            jobs = [pickle.loads(job) for (job,) in rows]
            query = f"SELECT source FROM done WHERE set_state IS NOT NULL AND {_SET} = ?"
            known = {source for (source,) in self._index.execute(query, (name,))}
            yield name, jobs, sorted(known - {job.source for _, job in jobs})

    def is_first_sight(self, source: str) -> bool:
        return bool(
            self._index.execute("INSERT OR IGNORE INTO seen VALUES (?)", (source,)).rowcount
        )

    def close(self) -> None:
        self._index.close()

"""What the catalog holds of each source, on disk and indexed, so that memory stays flat."""

import json
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from typing import Any, NamedTuple

import duckdb

from noisepipe.catalog.database import Database
from noisepipe.catalog.files import parquet_files
from noisepipe.catalog.guard import check_reads_only
from noisepipe.common.errors import UsageError
from noisepipe.planning.jobs import Job, Place
from noisepipe.planning.outcomes import TRANSIENT
from noisepipe.pooling.series import moment
from noisepipe.readers.members import outer_signs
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
    image_set: str | None
    signs: str | None
    digest: str | None
    size: int
    found: int  # µs
    missing: int | None  # the same; 0 if this run has found it gone

    @property
    def found_at(self) -> datetime | None:
        return moment(self.found)

    @property
    def missing_since(self) -> datetime | None:
        return None if self.missing is None else moment(self.missing)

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
       any_value(set_state), any_value(image_set), any_value(signs), any_value(digest),
       coalesce(try_cast(split_part(any_value(fingerprint), '-', 1) AS BIGINT), 0),
       epoch_us(min(coalesce(found_at, run_began))), epoch_us(min(missing_since)), {{chosen}},
       split_part(any_value(coalesce(signs, regexp_replace(fingerprint, '-r[0-9]+$', ''))), '~', 1)
FROM noise LEFT JOIN (
    SELECT run, min(processed_at) AS run_began FROM noise WHERE found_at IS NULL GROUP BY run
) USING (run) {{where}} GROUP BY source, method"""
_IS_CHOSEN = "source IN (SELECT source FROM chosen)"
_OR_IN_THEIR_SETS = f"WHERE {_IS_CHOSEN} OR image_set IN (SELECT image_set FROM chosen)"
_UNSEEN = "source NOT IN (SELECT source FROM seen)"
_SET = "json_extract(set_state, '$.name')"


class Ledger:
    def __init__(self, workspace: Workspace | None, where: str | None = None) -> None:
        """With `where`, only the sources that have a row for which that SQL holds."""
        self._index = sqlite3.connect("", check_same_thread=False)  # a temporary file
        self._index.executescript(
            f"""CREATE TABLE done (source, {", ".join(Done._fields)}, chosen, outer_signs);
            CREATE TABLE waiting (turn, item);
            CREATE INDEX by_set ON done ({_SET}) WHERE set_state IS NOT NULL;
            CREATE TABLE deferred (name, job);
            CREATE INDEX by_name ON deferred (name);
            CREATE INDEX by_source ON done (source);
            CREATE TABLE seen (source PRIMARY KEY) WITHOUT ROWID"""
        )
        self._indexed: set[str] = set()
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
            check_reads_only(connection, query)
        self._index.execute("DELETE FROM done")
        result = connection.execute(query)
        marks = ", ".join("?" * (3 + len(Done._fields)))
        while rows := result.fetchmany(10_000):
            self._index.executemany(f"INSERT INTO done VALUES ({marks})", rows)

    def of(self, source: str) -> dict[str, Done]:
        rows = self._index.execute("SELECT * FROM done WHERE source = ?", (source,))
        return {row[1]: Done(*row[1:-2]) for row in rows}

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

    def put_off(self, turn: int, item: Any) -> None:
        self._index.execute("INSERT INTO waiting VALUES (?, ?)", (turn, pickle.dumps(item)))

    def were_put_off(self) -> Iterator[Any]:
        rows = self._index.execute("SELECT item FROM waiting ORDER BY turn, rowid")
        return (pickle.loads(item) for (item,) in rows)

    def unseen_below(self, scope: str) -> Iterator[str]:
        """The source of this name, and those in the folder or container."""
        ranges = ((scope + start, scope + end) for start, end in (("/", "0"), ("!/", "!0")))
        query = f"""SELECT DISTINCT source FROM done WHERE source > ? AND source < ? AND {_UNSEEN}
            ORDER BY source LIMIT 1000"""
        yield from self._where(f"source = ? AND {_UNSEEN}", scope)
        for after, end in ranges:
            while page := [source for (source,) in self._index.execute(query, (after, end))]:
                yield from page
                after = page[-1]

    def note_gone(self, source: str) -> None:
        self._index.execute("UPDATE done SET missing = 0 WHERE source = ?", (source,))

    def newly_gone(self) -> Iterator[str]:
        rows = self._index.execute("SELECT DISTINCT source FROM done WHERE missing = 0")
        return (source for (source,) in rows)

    def has_size(self, size: int) -> bool:
        return bool(self._where("size = ?", size, most=1, by="size, missing"))

    def has_gone(self, size: int) -> bool:
        return bool(self._where("size = ? AND missing >= 0", size, most=1, by="size, missing"))

    def with_signs(self, signs: str, most: int) -> list[str]:
        return self._where("signs = ?", signs, most=most, by="signs")

    def alike(self, signs: str, most: int) -> Iterator[str]:
        """Those of the same signs, and then those of the same size and time that were not met."""
        yield from self.with_signs(signs, most)
        test = f"outer_signs = ? AND {_UNSEEN}"
        yield from self._where(test, outer_signs(signs), most=most, by="outer_signs")

    def gone_with_digest(self, digest: str, most: int) -> list[str]:
        return self._where("digest = ? AND missing >= 0", digest, most=most, by="digest")

    def rename(self, source: str, new: str, attempt: int) -> None:
        """As an amendment does in the catalog."""
        self._index.execute(
            """UPDATE done SET source = ?, attempt = ?, missing = NULL,
            settings_hash = iif(instr(settings, '"path_fields"'), '', settings_hash)
            WHERE source = ?""",
            (new, attempt, source),
        )

    def drop(self, source: str) -> None:
        self._index.execute("DELETE FROM done WHERE source = ?", (source,))

    def _where(self, test: str, value: Any, most: int = -1, by: str = "") -> list[str]:
        """A rerun that finds nothing new pays for no index."""
        if by and by not in self._indexed:
            self._index.execute(f'CREATE INDEX "by {by}" ON done ({by})')
            self._indexed.add(by)
        query = f"SELECT DISTINCT source FROM done WHERE {test} LIMIT {most}"
        return [source for (source,) in self._index.execute(query, (value,))]

    def close(self) -> None:
        self._index.close()

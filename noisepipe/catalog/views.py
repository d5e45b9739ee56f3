"""The SQL behind `noise` and `history`.

Ranking every row by attempt would cost a query on ten million rows seconds. But the largest
`current` file, the base, holds one attempt for each source and method, so only the other files
need ranking, and the base loses just the rows that they replace.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from noisepipe.catalog.schema import COLUMNS, PASSED_COLUMNS, RUN_COLUMNS, Column
from noisepipe.common.location import Entry, Location
from noisepipe.common.text import sql_text

KEY = "source, method, attempt"
REMOVED = "removed"  # the status of the row that ends a source's time in the catalog
_IS_A_RESULT = f"status IS DISTINCT FROM '{REMOVED}'"


class File(NamedTuple):
    name: str
    size: int
    columns: frozenset[str]


def described(database: Any, folder: Location, entries: Sequence[Entry]) -> list[File]:
    """Each file with the columns that it has. DuckDB's `union_by_name` would instead read every
    footer again for each view and query, and take in any Parquet file that lay in the folder."""
    if not entries:
        return []
    found = database.execute(
        f"""SELECT parse_filename(file_name), list(name)
        FROM parquet_schema({_paths(folder, entries)}) GROUP BY 1"""
    ).fetchall()
    columns = {name: frozenset(names) for name, names in found}
    return [File(entry.name, entry.size, columns[entry.name]) for entry in entries]


def scan(folder: Location, files: Sequence[File], columns: Sequence[Column] = COLUMNS) -> str:
    """A subquery of the files' rows, each with its `filename`."""
    if not files:
        nulls = ", ".join(f'NULL::{column.type} AS "{column.name}"' for column in columns)
        return f"(SELECT {nulls}, '' AS filename LIMIT 0)"
    alike: dict[frozenset[str], list[File]] = {}
    for file in files:
        alike.setdefault(file.columns, []).append(file)
    parts = (
        f"""SELECT {", ".join(_selected(column, present) for column in columns)}, filename
        FROM read_parquet({_paths(folder, group)}, filename = true, hive_partitioning = false)"""
        for present, group in alike.items()
    )
    return f"({' UNION ALL '.join(parts)})"


def _selected(column: Column, present: frozenset[str]) -> str:
    is_newer = column.since > 1 and column.name not in present
    return f'NULL::{column.type} AS "{column.name}"' if is_newer else f'"{column.name}"'


def _paths(folder: Location, files: Sequence[Entry | File]) -> str:
    return f"[{', '.join(sql_text(_literal(str(folder / file.name))) for file in files)}]"


def _literal(path: str) -> str:
    """DuckDB takes every path as a pattern."""
    return "".join(f"[{letter}]" if letter in "*?[" else letter for letter in path)


def by_role(files: Sequence[File]) -> tuple[list[File], list[File], list[File]]:
    """The base, if there is one; the loose files; and those of history."""
    compacted = [file for file in files if file.name.startswith("current-")]
    base = sorted(compacted, key=lambda file: file.size)[-1:]
    history = [file for file in files if file.name.startswith("history-")]
    settled = {*base, *history}
    return base, [file for file in files if file not in settled], history


def define_rows(database: Any, folder: Location, files: Sequence[File]) -> None:
    largest, others, _ = by_role(files)
    base, recent = scan(folder, largest), scan(folder, others)
    noise = f"FROM {base}"
    if others:
        database.execute(
            f"""CREATE OR REPLACE TABLE _newer AS
            FROM (
                SELECT source, method, max(attempt) AS attempt,
                       max((attempt, filename))[2] AS filename
                FROM {recent} GROUP BY ALL
            ) recent ANTI JOIN {base} base
            ON base.source = recent.source AND base.method = recent.method
               AND base.attempt >= recent.attempt"""
        )
        noise = f"""FROM {base} ANTI JOIN _newer USING (source, method)
            UNION ALL FROM {recent} SEMI JOIN _newer USING ({KEY}, filename)"""
    database.execute(
        f"""CREATE OR REPLACE VIEW _current AS SELECT * EXCLUDE filename FROM ({noise});
        CREATE OR REPLACE VIEW noise AS FROM _current WHERE {_IS_A_RESULT};
        CREATE OR REPLACE VIEW history AS {replaced(scan(folder, files))}"""
    )


def replaced(rows: str) -> str:
    """Those of the rows that are not current. A row that was only amended stands in its latest form."""
    return f"""SELECT * EXCLUDE filename FROM (
        FROM {once(rows)} SEMI JOIN (
            SELECT source, method, max(attempt) AS attempt FROM (
                SELECT {KEY}, min(processed_at) AS first FROM {rows} GROUP BY ALL
            ) GROUP BY source, method, first, if(first IS NULL, attempt, 0)
        ) USING ({KEY})
    ) ANTI JOIN _current USING ({KEY}) WHERE {_IS_A_RESULT}"""


def once(rows: str) -> str:
    """Each attempt from one file only."""
    return f"""(FROM {rows} SEMI JOIN (
        SELECT {KEY}, max(filename) AS filename FROM {rows} GROUP BY ALL
    ) USING ({KEY}, filename))"""


def define_runs(database: Any, folder: Location, files: Sequence[File]) -> None:
    database.execute(
        f"""CREATE OR REPLACE VIEW runs AS SELECT * EXCLUDE filename
        FROM {scan(folder, files, RUN_COLUMNS)}
        QUALIFY row_number() OVER (PARTITION BY run ORDER BY seconds DESC) = 1
        ORDER BY started_at"""
    )


def define_passed(database: Any, folder: Location, files: Sequence[File]) -> None:
    """The latest word on each file, unless a run on another SOURCE has read it since."""
    database.execute(
        f"""CREATE OR REPLACE VIEW passed_over AS SELECT source, reason FROM (
            FROM {scan(folder, files, PASSED_COLUMNS)}
            QUALIFY row_number() OVER (PARTITION BY source ORDER BY seen_at DESC) = 1
        ) passed ANTI JOIN noise ON noise.source = passed.source AND processed_at > seen_at
        ORDER BY source"""
    )


DERIVED = """
CREATE OR REPLACE VIEW failures AS
SELECT source, path, plane, method, flags, message, processed_at, run
FROM noise WHERE status = 'failed' AND missing_since IS NULL;

CREATE OR REPLACE VIEW curves AS
SELECT source, path, plane, series, t, z, c, channel, instrument, method, status,
       unnest(curve_level) AS level, unnest(curve_sigma) AS sigma, unnest(curve_count) AS count
FROM noise;
"""

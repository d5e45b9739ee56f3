"""The catalog's files. One file is one commit, and holds whole attempts.

    rows-*.parquet      any rows
    current-*.parquet   from compaction: at most one attempt for each source and method
    history-*.parquet   from compaction: attempts that a later one has replaced

No file is ever changed. An attempt may stand in two files, for a moment or after a crash; it
counts in the file whose name sorts last.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

import pyarrow.parquet as pq

from noisepipe.catalog.arrow import PARQUET_OPTIONS, arrow_schema, as_table, joined, parquet_bytes
from noisepipe.catalog.schema import COLUMNS, RUN_COLUMNS, Column, Row
from noisepipe.common.location import Entry, Location
from noisepipe.store.workspace import Workspace

_ROW_GROUP = 1 << 16


def unique_name() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid4().hex[:12]}"


def commit(workspace: Workspace, rows: Sequence[Row], tables: Sequence[Any] = ()) -> None:
    content = parquet_bytes(joined([as_table(rows), *tables]))
    with workspace.writing():
        (workspace.catalog / f"rows-{unique_name()}.parquet").publish(content)


def publish_query(
    connection: Any, query: str, folder: Location, role: str, columns: Sequence[Column] = COLUMNS
) -> None:
    """Its result as one file, if there is any, without holding it all."""
    target, schema = folder / f"{role}-{unique_name()}.parquet", arrow_schema(columns)
    with TemporaryDirectory(prefix="noisepipe-") as scratch:
        draft = (target if target.is_local else Location(scratch) / "merged").draft()
        try:
            count = 0
            with pq.ParquetWriter(draft.url, schema, **PARQUET_OPTIONS) as writer:
                for batch in connection.sql(query).to_arrow_reader(_ROW_GROUP):
                    writer.write_batch(batch.cast(schema))
                    count += batch.num_rows
            if count:
                draft.publish_as(target)
        finally:
            draft.remove()


def record_run(workspace: Workspace, run: Row) -> None:
    content = parquet_bytes(as_table([run], RUN_COLUMNS))
    with workspace.writing():
        (workspace.runs / f"{run['run']}-{run['state']}.parquet").publish(content)


def parquet_files(folder: Location) -> list[Entry]:
    """Listed until two listings agree: one that overlaps a compaction may miss both the old
    files and the new one."""

    def listing() -> list[Entry]:
        entries = folder.listed()
        return [e for e in entries if e.name.endswith(".parquet") and not e.name.startswith(".")]

    earlier, later = listing(), listing()
    while {entry.name for entry in earlier} - {entry.name for entry in later}:
        earlier, later = later, listing()
    return later

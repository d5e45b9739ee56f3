"""The catalog's files. One file is one commit, and holds whole attempts.

    rows-*.parquet      any rows
    current-*.parquet   from compaction: at most one attempt for each source and method
    history-*.parquet   from compaction: attempts that a later one has replaced

No file is ever changed. An attempt may stand in two files, for a moment or after a crash; it
counts in the file whose name sorts last.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any
from uuid import uuid4

from noisepipe.catalog.arrow import as_table, joined, parquet_bytes
from noisepipe.catalog.schema import RUN_COLUMNS, Row
from noisepipe.common.location import Entry, Location
from noisepipe.store.workspace import Workspace


def unique_name() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid4().hex[:12]}"


def commit(workspace: Workspace, rows: Sequence[Row], tables: Sequence[Any] = ()) -> None:
    content = parquet_bytes(joined([as_table(rows), *tables]))
    with workspace.writing():
        (workspace.catalog / f"rows-{unique_name()}.parquet").publish(content)


def record_run(workspace: Workspace, run: Row) -> None:
    content = parquet_bytes(as_table([run], RUN_COLUMNS))
    with workspace.writing():
        (workspace.runs / f"{run['run']}-{run['state']}.parquet").publish(content)


def parquet_files(folder: Location) -> list[Entry]:
    """Listed until two listings agree: one that overlaps a compaction may miss both the old
    files and the new one."""

    def listing() -> list[Entry]:
        try:
            entries = folder.children()
        except FileNotFoundError:
            return []
        return [e for e in entries if e.name.endswith(".parquet") and not e.name.startswith(".")]

    earlier, later = listing(), listing()
    while {entry.name for entry in earlier} - {entry.name for entry in later}:
        earlier, later = later, listing()
    return later

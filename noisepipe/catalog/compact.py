"""Merging small files. The merged files are published before their inputs are removed, and the
views count an attempt once however many files hold it. So this takes no lock, and neither a crash
nor another run or compaction can lose or double a row."""

from collections.abc import Sequence
from contextlib import closing, suppress
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pyarrow.parquet as pq

from noisepipe.catalog import views
from noisepipe.catalog.arrow import PARQUET_OPTIONS, arrow_schema
from noisepipe.catalog.database import Database
from noisepipe.catalog.files import parquet_files, unique_name
from noisepipe.catalog.schema import COLUMNS, RUN_COLUMNS, Column
from noisepipe.common.location import Location
from noisepipe.store.workspace import Workspace

_MOST_LOOSE = 32  # files; each costs a query about a millisecond
_SMALL = 1 << 24  # bytes
_ROW_GROUP = 1 << 16


class Compacted(NamedTuple):
    before: int
    after: int


def compact(workspace: Workspace, whole: bool = True) -> Compacted:
    """With `whole`, all current rows go to one file and those replaced to history. Without, only
    the small files merge, unless the loose ones have grown to half the size of the base."""
    with closing(Database(workspace)) as database, workspace.writing():
        workspace.migrate()
        before = len(parquet_files(workspace.catalog))
        database.read(lambda connection: _compact(connection, database, whole), "runs")
    return Compacted(before, len(parquet_files(workspace.catalog)))


def compact_if_due(workspace: Workspace) -> None:
    loose = [file for file in parquet_files(workspace.catalog) if file.name.startswith("rows-")]
    if max(len(loose), len(parquet_files(workspace.runs))) > _MOST_LOOSE:
        compact(workspace, whole=False)


def _compact(connection: Any, database: Database, whole: bool) -> None:
    folder = database.workspace.catalog
    base, loose, history = views.by_role(database.files)
    if whole or 2 * _size(loose) > _size(base):
        if loose:
            small = [file for file in history if file.size < _SMALL]
            rows = views.once(views.scan(folder, [*base, *loose, *small]))
            _publish(
                connection,
                f"SELECT * EXCLUDE filename FROM {rows} ANTI JOIN noise USING ({views.KEY})",
                folder,
                "history",
            )
            _publish(connection, "FROM noise", folder, "current")
            _remove(folder, [*loose, *base, *small])
    elif len(small := [file for file in loose if file.size < _SMALL]) > 1:
        _publish(
            connection,
            f"SELECT * EXCLUDE filename FROM {views.once(views.scan(folder, small))}",
            folder,
            "rows",
        )
        _remove(folder, small)
    if len(database.run_files) > 1:
        _publish(connection, "FROM runs", database.workspace.runs, "runs", RUN_COLUMNS)
        _remove(database.workspace.runs, database.run_files)


def _size(files: Sequence[views.File]) -> int:
    return sum(file.size for file in files)


def _publish(
    connection: Any, query: str, folder: Location, role: str, columns: Sequence[Column] = COLUMNS
) -> None:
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


def _remove(folder: Location, files: Sequence[views.File]) -> None:
    for file in files:
        with suppress(PermissionError):  # another user's: it merely stands twice
            (folder / file.name).remove()

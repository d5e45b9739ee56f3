"""Merging small files. The merged files are published before their inputs are removed, and the
views count an attempt once however many files hold it. So this takes no lock, and neither a crash
nor another run or compaction can lose or double a row."""

from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

from noisepipe.catalog import views
from noisepipe.catalog.database import Database
from noisepipe.catalog.files import parquet_files, publish_query
from noisepipe.catalog.schema import RUN_COLUMNS
from noisepipe.common.location import Location
from noisepipe.store.workspace import Workspace

_MOST_LOOSE = 32  # files; each costs a query about a millisecond
_SMALL = 1 << 24  # bytes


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
            rows = views.scan(folder, [*base, *loose, *small])
            publish_query(connection, views.replaced(rows), folder, "history")
            publish_query(connection, "FROM _current", folder, "current")
            _remove(folder, [*loose, *base, *small])
    elif len(small := [file for file in loose if file.size < _SMALL]) > 1:
        publish_query(
            connection,
            f"SELECT * EXCLUDE filename FROM {views.once(views.scan(folder, small))}",
            folder,
            "rows",
        )
        _remove(folder, small)
    if len(database.run_files) > 1:
        publish_query(connection, "FROM runs", database.workspace.runs, "runs", RUN_COLUMNS)
        _remove(database.workspace.runs, database.run_files)


def _size(files: Sequence[views.File]) -> int:
    return sum(file.size for file in files)


def _remove(folder: Location, files: Sequence[views.File]) -> None:
    for file in files:
        with suppress(PermissionError):  # another user's: it merely stands twice
            (folder / file.name).remove()

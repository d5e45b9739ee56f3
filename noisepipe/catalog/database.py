"""A DuckDB connection that reads the catalog and can change nothing."""

import logging
import re
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import duckdb
import pyarrow.parquet as pq

from noisepipe.catalog import views
from noisepipe.catalog.files import parquet_files
from noisepipe.catalog.schema import COLUMNS, RUN_COLUMNS
from noisepipe.errors import NoisepipeError, explain
from noisepipe.location import Entry, Location
from noisepipe.text import printable
from noisepipe.workspace import Workspace

T = TypeVar("T")
log = logging.getLogger("noisepipe")

_MEMORY = "1GB"  # beyond it DuckDB spills to a temporary folder
_TRIES = 20
_WRONG_SQL = (duckdb.ParserException, duckdb.CatalogException, duckdb.PermissionException)


class Database:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.files: list[Entry] = []
        self._damaged: set[Location] = set()
        self._listed: list[list[Entry]] = []
        self._spill = TemporaryDirectory(prefix="noisepipe-")
        self._connection = duckdb.connect(
            config={
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                "python_enable_replacements": False,
                "memory_limit": _MEMORY,
                "temp_directory": self._spill.name,
            }
        )
        if not workspace.root.is_local:
            self._connection.register_filesystem(workspace.root.filesystem()[0])
        self._connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")

    def close(self) -> None:
        self._connection.close()
        self._spill.cleanup()

    def read(self, query: Callable[[Any], T], runs: bool = False) -> T:
        """Call `query` with the connection, its views up to date. It is called again if a
        compaction removed files under it, or if a damaged file had to be left out."""
        folders = [self.workspace.catalog, *([self.workspace.runs] if runs else [])]
        for _ in range(_TRIES):
            listed = [self._sound_files(folder) for folder in folders]
            try:
                if listed != self._listed:
                    self._define(listed)
                return query(self._connection)
            except _WRONG_SQL:
                raise
            except (duckdb.Error, OSError) as error:
                self._listed = []
                if all(
                    set(a) <= set(self._sound_files(f))
                    for f, a in zip(folders, listed, strict=True)
                ) and not self._found_damage(folders, listed, error):
                    raise
        raise NoisepipeError(f"{self.workspace.catalog} keeps changing: try again")

    def _define(self, listed: list[list[Entry]]) -> None:
        self.files = listed[0]
        views.define_rows(self._connection, self.workspace.catalog, self.files)
        views.define_runs(self._connection, self.workspace.runs, listed[1] if listed[1:] else [])
        self._connection.execute(views.DERIVED)
        self._listed = listed

    def _sound_files(self, folder: Location) -> list[Entry]:
        return [e for e in parquet_files(folder) if folder / e.name not in self._damaged]

    def _found_damage(
        self, folders: list[Location], listed: list[list[Entry]], error: Exception
    ) -> bool:
        if isinstance(error, duckdb.BinderException) and not re.search(r"\.parquet", str(error)):
            thorough = False  # most likely a wrong column: do not read a whole catalog for that
        else:
            thorough = True
        before = len(self._damaged)
        for folder, files, columns in zip(folders, listed, (COLUMNS, RUN_COLUMNS), strict=False):
            for file in (folder / entry.name for entry in files):
                if cause := _damage(file, {column.name for column in columns}, thorough):
                    self._damaged.add(file)
                    log.warning(
                        "%s is damaged and is left out (%s). Restore it from a backup or move it "
                        "away; `noisepipe run` measures the sources in it again.",
                        printable(str(file)),
                        printable(cause),
                    )
        return len(self._damaged) > before


def _damage(file: Location, names: set[str], thorough: bool) -> str | None:
    try:
        with file.open() as opened:
            parquet = pq.ParquetFile(opened, page_checksum_verification=True)
            if not names <= set(parquet.schema_arrow.names):
                return "it does not have the catalog's columns"
            for _ in parquet.iter_batches() if thorough else ():
                pass
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        return explain(error)
    return None

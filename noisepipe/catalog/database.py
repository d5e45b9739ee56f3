"""A DuckDB connection with the catalog's views."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import duckdb
import pyarrow.parquet as pq

from noisepipe.catalog import views
from noisepipe.catalog.files import parquet_files
from noisepipe.catalog.profiles import profile_table
from noisepipe.catalog.schema import COLUMNS, PASSED_COLUMNS, RUN_COLUMNS, VIEWS
from noisepipe.common.errors import NoisepipeError, UsageError, WorkspaceError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.common.text import printable
from noisepipe.store.workspace import Workspace

T = TypeVar("T")
Listing = dict[Location, list[Entry]]  # by folder
log = logging.getLogger("noisepipe")

_MEMORY = "1GB"  # beyond it DuckDB spills to a temporary folder
_TRIES = 20
_WRONG_SQL = (duckdb.ParserException, duckdb.CatalogException, duckdb.PermissionException)
_WRONG_VALUES = (duckdb.BinderException, duckdb.ConversionException, UsageError)
_LEFT_OUT = (
    "%s is damaged and is left out (%s). Restore it from a backup, or move it away: "
    "`noisepipe run` then measures its sources again."
)


class Database:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.files: list[views.File] = []
        self.run_files: list[views.File] = []
        self.damaged: set[Location] = set()
        self._listed: Listing = {}
        self._has_profiles = False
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
        self._connection.execute("SET lock_configuration = true")

    def close(self) -> None:
        self._connection.close()
        self._spill.cleanup()

    def read(self, query: Callable[[Any], T], text: str = "") -> T:
        """Call `query` with the connection. `noise` and the views that `text` names are up to date.
        It is called again if a compaction removed files under it, or if a damaged file had to be
        left out."""
        named = {view for view in VIEWS if view in text.lower()}
        others = {"runs": self.workspace.runs, "passed_over": self.workspace.passed}
        folders = [self.workspace.catalog, *(others[view] for view in others if view in named)]
        for _ in range(_TRIES):
            listed = {folder: self._sound_files(folder) for folder in folders}
            try:
                if listed != self._listed:
                    self._define(listed)
                if "profiles" in named and not self._has_profiles:
                    self._connection.register("profiles", profile_table(self._connection))
                    self._has_profiles = True
                return query(self._connection)
            except _WRONG_SQL:
                raise
            except (duckdb.Error, OSError, ValueError) as error:
                # A wrong column or type is no reason to read a whole catalog.
                thorough = listed != self._listed or not isinstance(error, _WRONG_VALUES)
                self._listed = {}
                if self._any_removed(listed) or self._leave_out_damaged(listed, thorough):
                    continue
                if self.workspace.root.is_local or str(self.workspace.catalog) not in str(error):
                    raise
                message = f"{self.workspace.catalog} cannot be read: {explain(error)}"
                raise WorkspaceError(message) from error
        raise NoisepipeError(f"{self.workspace.catalog} keeps changing: try again")

    def _define(self, listed: Listing) -> None:
        self.files, self.run_files, passed = (
            views.described(self._connection, folder, listed.get(folder, []))
            for folder in (self.workspace.catalog, self.workspace.runs, self.workspace.passed)
        )
        views.define_rows(self._connection, self.workspace.catalog, self.files)
        views.define_runs(self._connection, self.workspace.runs, self.run_files)
        views.define_passed(self._connection, self.workspace.passed, passed)
        self._connection.execute(views.DERIVED)
        self._listed, self._has_profiles = listed, False

    def _sound_files(self, folder: Location) -> list[Entry]:
        try:
            return [e for e in parquet_files(folder) if folder / e.name not in self.damaged]
        except Exception as error:
            raise WorkspaceError(f"{folder} cannot be listed: {explain(error)}") from error

    def _any_removed(self, listed: Listing) -> bool:
        return any(set(files) - set(self._sound_files(folder)) for folder, files in listed.items())

    def _leave_out_damaged(self, listed: Listing, thorough: bool) -> bool:
        """Whether there were any."""
        known = len(self.damaged)
        for folder, files in listed.items():
            others = {self.workspace.runs: RUN_COLUMNS, self.workspace.passed: PASSED_COLUMNS}
            columns = others.get(folder, COLUMNS)
            needed = {column.name for column in columns if column.since == 1}
            for file in (folder / entry.name for entry in files):
                if cause := _damage(file, needed, thorough):
                    self.damaged.add(file)
                    log.warning(_LEFT_OUT, printable(str(file)), printable(cause))
        return len(self.damaged) > known


class _Fetched:
    """A file whose storage's errors cannot be taken for damage."""

    closed = False

    def __init__(self, file: Location, stack: ExitStack) -> None:
        self._name = file
        self._file = stack.enter_context(self._asked(file.open))

    def read(self, size: int = -1) -> bytes:
        return self._asked(self._file.read, size)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def _asked(self, call: Callable[..., T], *arguments: int) -> T:
        try:
            return call(*arguments)
        except FileNotFoundError:
            raise
        except Exception as error:
            raise WorkspaceError(f"{self._name} cannot be read: {explain(error)}") from error


def _damage(file: Location, names: set[str], thorough: bool) -> str | None:
    try:
        with ExitStack() as stack:
            parquet = pq.ParquetFile(
                _Fetched(file, stack), page_checksum_verification=True, pre_buffer=False
            )
            if not names <= set(parquet.schema_arrow.names):
                return "it does not have the catalog's columns"
            for _ in parquet.iter_batches(use_threads=False) if thorough else ():
                pass
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        return explain(error)
    return None

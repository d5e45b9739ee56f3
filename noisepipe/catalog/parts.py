"""The rows of a split source's finished parts. They wait outside the catalog until the whole attempt
is committed, so a rerun can take them up and `noise` never shows them."""

import hashlib
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from noisepipe.catalog.arrow import arrow_schema, as_table, parquet_bytes
from noisepipe.catalog.schema import Row
from noisepipe.common.location import Location
from noisepipe.store.drafts import ABANDONED_AFTER
from noisepipe.store.layout import METADATA, is_copy_name
from noisepipe.store.workspace import Workspace

_COPY = "copy"  # the file that names the copy which the parts write


class SavedParts:
    def __init__(self, workspace: Workspace, source: str) -> None:
        self._workspace = workspace
        self._folder = workspace.parts / hashlib.sha256(source.encode()).hexdigest()[:32]

    def begin(self, copy: str | None) -> set[str]:
        """Returns the names of those that are saved already."""
        with self._workspace.writing():
            if _noted_copy(self._folder) not in (None, copy):  # the source has changed
                self.clear()
            self._folder.make_folder()
            (self._folder / _COPY).publish((copy or "").encode())
            return {entry.name for entry in self._folder.children()}

    def save(self, name: str, rows: Sequence[Row]) -> None:
        content = parquet_bytes(as_table(rows))
        with self._workspace.writing(), suppress(FileNotFoundError):  # another run has finished
            (self._folder / name).publish(content)

    def load(self, name: str) -> Any:
        """An Arrow table, or None if the part has to be measured."""
        try:
            content = pa.BufferReader((self._folder / name).read())
            table = pq.ParquetFile(content, page_checksum_verification=True).read(use_threads=False)
            return table.cast(arrow_schema())
        except (OSError, ValueError):
            return None

    def clear(self) -> None:
        with self._workspace.writing():
            _clear(self._workspace, self._folder)


def remove_abandoned_parts(workspace: Workspace) -> None:
    for folder in (workspace.parts / entry.name for entry in workspace.parts.listed()):
        times = [entry.modified for entry in folder.listed()]
        if times and time.time() - max(times) > ABANDONED_AFTER:
            _clear(workspace, folder)


def copies_in_parts(workspace: Workspace) -> set[str | None]:
    """The unfinished ones that a run will take up."""
    return {_noted_copy(workspace.parts / entry.name) for entry in workspace.parts.listed()}


def _noted_copy(folder: Location) -> str | None:
    try:
        name = (folder / _COPY).read().decode(errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return None
    return name if is_copy_name(name) else None


def _clear(workspace: Workspace, folder: Location) -> None:
    if (copy := _noted_copy(folder)) and not (workspace.root / copy / METADATA).exists():
        (workspace.root / copy).remove_tree()
    folder.remove_tree()

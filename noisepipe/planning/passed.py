"""The files that a run does not read, on their way to the `passed_over` view."""

import hashlib
from contextlib import closing
from datetime import UTC, datetime
from tempfile import TemporaryDirectory
from typing import Any

from noisepipe.catalog.arrow import PARQUET_OPTIONS, arrow_schema, as_table
from noisepipe.catalog.schema import PASSED_COLUMNS, Row
from noisepipe.common.location import Location
from noisepipe.planning.summary import Summary
from noisepipe.store.workspace import Workspace

_BATCH = 10_000


class PassedOver:
    """Each SOURCE has one file, which the next run that lists all of it replaces."""

    def __init__(self, workspace: Workspace | None, summary: Summary) -> None:
        self._workspace = workspace
        self._summary = summary
        self._rows: list[Row] = []
        self._scratch: Any = None
        self._writer: Any = None

    def add(self, file: Location, reason: str) -> None:
        self._summary.note_passed(reason)
        if self._workspace:
            self._rows.append({"source": str(file), "reason": reason, "seen_at": datetime.now(UTC)})
            if len(self._rows) >= _BATCH:
                self._flush()

    def finish(self, root: Location) -> None:
        if not self._workspace:
            return
        target = (
            self._workspace.passed
            / f"{hashlib.sha256(str(root).encode()).hexdigest()[:32]}.parquet"
        )
        with self._workspace.writing():
            if not (self._rows or self._writer):
                target.remove()
                return
            self._flush()
            with self._scratch, closing(self._writer):
                self._writer.close()
                target.parent.make_folder()
                target.publish(Location(self._writer.where).read())
            self._writer = None

    def _flush(self) -> None:
        import pyarrow.parquet as pq

        if not self._writer:
            self._scratch = TemporaryDirectory(prefix="noisepipe-")
            file, schema = f"{self._scratch.name}/passed", arrow_schema(PASSED_COLUMNS)
            self._writer = pq.ParquetWriter(file, schema, **PARQUET_OPTIONS)
        self._writer.write_table(as_table(self._rows, PASSED_COLUMNS))
        self._rows = []

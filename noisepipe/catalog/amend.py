"""What becomes known of a source without its being measured again.

Its rows are committed once more, amended, under the next attempt number. That is far below the number
of any later measurement, so one that overlaps wins. A source is forgotten by a row of status `removed`.
"""

from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from typing import Any, NamedTuple

import pyarrow as pa

from noisepipe.catalog.database import Database
from noisepipe.catalog.files import publish_query
from noisepipe.catalog.views import REMOVED
from noisepipe.store.workspace import Workspace


class Amendment(NamedTuple):
    source: str
    known: int  # its latest attempt when this was decided
    missing_since: datetime | None = None
    fingerprint: str | None = None  # the rows of this content get the next two
    signs: str | None = None
    digest: str | None = None
    new_source: str | None = None
    new_path: str | None = None
    new_attempt: int | None = None
    is_removed: bool = False


_TYPES = {"known": pa.int64(), "new_attempt": pa.int64(), "is_removed": pa.bool_()}
_TYPES["missing_since"] = pa.timestamp("us", "UTC")
_SCHEMA = pa.schema([(name, _TYPES.get(name, pa.string())) for name in Amendment._fields])
_ROWS = "noise JOIN _amendments a ON a.source = noise.source AND attempt <= known"
_AMENDED = f"""
SELECT noise.* REPLACE (
    coalesce(new_source, noise.source) AS source, coalesce(new_path, path) AS path,
    coalesce(new_attempt, attempt + 1) AS attempt, a.missing_since AS missing_since,
    if(a.fingerprint = noise.fingerprint, a.signs, noise.signs) AS signs,
    if(a.fingerprint = noise.fingerprint, a.digest, noise.digest) AS digest,
    if(new_source IS NOT NULL AND contains(settings, '"path_fields"'), '', settings_hash)
        AS settings_hash,  -- its labels are then due again
    if(status = 'failed', replace(message, noise.source, coalesce(new_source, noise.source)), message)
        AS message)
FROM {_ROWS} WHERE NOT is_removed
UNION ALL BY NAME
SELECT noise.source, any_value(path) AS path, method, max(attempt) + 1 AS attempt,
       '{REMOVED}' AS status, now() AS processed_at
FROM {_ROWS} WHERE is_removed OR new_source IS NOT NULL GROUP BY noise.source, method"""


def amend(workspace: Workspace, amendments: Sequence[Amendment]) -> None:
    """In one commit. There is at most one for a source."""

    def write(connection: Any) -> None:
        table = pa.Table.from_pylist([one._asdict() for one in amendments], _SCHEMA)
        connection.register("_amendments", table)
        publish_query(connection, _AMENDED, workspace.catalog, "rows")

    if amendments:
        with closing(Database(workspace)) as database, workspace.writing():
            database.read(write)

"""Catalogs made from arrays, without files or workers."""

import time
from datetime import UTC, datetime, timedelta

from noisepipe.catalog.files import commit
from noisepipe.measuring.rows import estimate_columns
from noisepipe.store.workspace import Workspace

START = datetime(2024, 1, 1, tzinfo=UTC)


def row(source, day=0, result=None, **columns):
    base = {"source": f"/{source}", "path": str(source), "plane": "", "method": "robust"}
    base |= {"status": "ok", "flags": [], "attempt": time.time_ns(), "run": "r"}
    base |= {"instrument": "scope", "acquired_at": START + timedelta(day)}
    return base | (estimate_columns(result) if result else {}) | columns


def fill(out, *batches):
    workspace = Workspace.for_writing(out)
    for batch in batches:
        commit(workspace, batch)
    return workspace

"""Who is at work in a workspace. What a process leaves there is named after it."""

import os
import socket
import time
from contextlib import suppress

from noisepipe.common.errors import WorkspaceError
from noisepipe.common.location import Entry
from noisepipe.store.workspace import Workspace

_RENEWED_EVERY, _LAPSES_AFTER = 30, 1800  # seconds


def own_name(prefix: str) -> str:
    return f"{prefix}-{os.getpid()}@{socket.gethostname()}"


def is_abandoned(entry: Entry, after: float) -> bool:
    """Its process is of this machine and is dead, or it has not changed for so many seconds."""
    name, _, host = entry.name.partition("@")
    if host == socket.gethostname():
        try:
            with suppress(PermissionError, ValueError):
                os.kill(int(name.rpartition("-")[2]), 0)
        except ProcessLookupError:
            return True
    return time.time() - entry.modified > after


class Lease:
    """Says that a run goes on, so that nothing that it has not yet committed is cleared."""

    def __init__(self, workspace: Workspace, run: str) -> None:
        self._workspace = workspace
        self._file = workspace.leases / own_name(run)
        self._renewed = -float("inf")
        self.renew()

    def renew(self) -> None:
        if time.monotonic() - self._renewed > _RENEWED_EVERY:
            with self._workspace.writing():
                self._file.parent.make_folder()
                self._file.write(b"running\n")
            self._renewed = time.monotonic()

    def close(self) -> None:
        with suppress(WorkspaceError), self._workspace.writing():
            self._file.remove()


def running(workspace: Workspace) -> set[str]:
    """The runs' names."""
    live = (entry for entry in workspace.leases.listed() if not is_abandoned(entry, _LAPSES_AFTER))
    return {entry.name.partition("@")[0].rpartition("-")[0] for entry in live}


def lapsed(workspace: Workspace) -> list[Entry]:
    """Those of runs that were killed."""
    return [entry for entry in workspace.leases.listed() if is_abandoned(entry, _LAPSES_AFTER)]

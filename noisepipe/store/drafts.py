"""Unfinished copies on disk. Each is named after the process that writes it."""

import os
import socket
import time
from contextlib import suppress
from uuid import uuid4

from noisepipe.common.location import Location
from noisepipe.store.workspace import Workspace

_FOLDER = ".drafts"
ABANDONED_AFTER = 7 * 86400


def new_draft(workspace: Workspace) -> Location:
    return workspace.images / _FOLDER / f"{uuid4().hex}-{os.getpid()}@{socket.gethostname()}"


def remove_abandoned_drafts(workspace: Workspace) -> None:
    """Those of dead processes on this machine, and old ones from anywhere."""
    drafts = workspace.images / _FOLDER
    if not (drafts.is_local and drafts.exists()):
        return
    for entry in drafts.children():
        process, _, host = entry.name.partition("-")[2].partition("@")
        dead = False
        if host == socket.gethostname():
            try:
                with suppress(PermissionError):
                    os.kill(int(process), 0)
            except ProcessLookupError:
                dead = True
        if dead or time.time() - entry.modified > ABANDONED_AFTER:
            (drafts / entry.name).remove_tree()

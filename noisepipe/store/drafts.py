"""Unfinished copies on disk. Each is named after the process that writes it."""

from uuid import uuid4

from noisepipe.common.location import Location
from noisepipe.store.leases import is_abandoned, own_name
from noisepipe.store.workspace import Workspace

_FOLDER = ".drafts"
ABANDONED_AFTER = 7 * 86400


def new_draft(workspace: Workspace) -> Location:
    return workspace.images / _FOLDER / own_name(uuid4().hex)


def remove_abandoned_drafts(workspace: Workspace) -> None:
    drafts = workspace.images / _FOLDER
    for entry in drafts.listed() if drafts.is_local else ():
        if is_abandoned(entry, ABANDONED_AFTER):
            (drafts / entry.name).remove_tree()

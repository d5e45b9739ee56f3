"""What killed runs have left, and the next run clears."""

from noisepipe.catalog.parts import copies_in_parts, remove_abandoned_parts
from noisepipe.store.drafts import remove_abandoned_drafts
from noisepipe.store.groups import each_group
from noisepipe.store.layout import METADATA
from noisepipe.store.leases import lapsed, running
from noisepipe.store.workspace import Workspace


def clear_leftovers(workspace: Workspace) -> None:
    with workspace.writing():
        remove_abandoned_drafts(workspace)
        remove_abandoned_parts(workspace)
        if not (killed := lapsed(workspace)):
            return
        if not (workspace.root.is_local or _clear_unfinished(workspace)):
            return
        for lease in killed:
            (workspace.leases / lease.name).remove()


def _clear_unfinished(workspace: Workspace) -> bool:
    """An object store has no drafts: its copies are written in place. So this takes a look at each,
    and can be done only while no run goes on. Returns whether it was."""
    resumable = copies_in_parts(workspace)
    for name in each_group(workspace):
        if name not in resumable and not (workspace.root / name / METADATA).exists():
            if running(workspace):
                return False
            (workspace.root / name).remove_tree()
    return True

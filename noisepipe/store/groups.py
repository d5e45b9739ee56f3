"""The Zarr groups that a workspace holds: copies and maps."""

import re
from collections.abc import Iterator

from noisepipe.common.location import Location
from noisepipe.store.layout import METADATA
from noisepipe.store.workspace import Workspace

_SHELF = re.compile(r"[0-9a-f]{2}")
_OURS = re.compile(r"[\w-]*-[0-9a-f]{20}(\+[0-9a-f]{8})?\.zarr")


def each_group(workspace: Workspace) -> Iterator[str]:
    """By their names in the catalog. Whatever is named otherwise, or is a link, is someone else's."""
    for top in ("images", "images/maps"):
        for shelf in (workspace.root / top).listed():
            if shelf.kind == "directory" and _SHELF.fullmatch(shelf.name):
                for entry in (workspace.root / top / shelf.name).listed():
                    if (
                        entry.kind == "directory"
                        and not entry.is_link
                        and _OURS.fullmatch(entry.name)
                    ):
                        yield f"{top}/{shelf.name}/{entry.name}"


def size_of(folder: Location) -> int:
    return sum(
        size_of(folder / entry.name)
        if entry.kind == "directory" and not entry.is_link
        else entry.size
        for entry in folder.listed()
    )


def remove_group(group: Location) -> None:
    """Its metadata goes first, so that what a kill leaves does not count as a copy."""
    (group / METADATA).remove()
    group.remove_tree()

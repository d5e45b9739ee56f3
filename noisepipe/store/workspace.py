"""The output folder: its parts, and the version of its format."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from noisepipe.common.errors import UsageError, WorkspaceError, explain
from noisepipe.common.location import Location

FORMAT_VERSION = 2
MARKER = "noisepipe.json"


@dataclass(frozen=True)
class Workspace:
    root: Location

    @property
    def images(self) -> Location:
        return self.root / "images"

    @property
    def catalog(self) -> Location:
        return self.root / "catalog"

    @property
    def runs(self) -> Location:
        return self.root / "runs"

    @property
    def parts(self) -> Location:
        return self.runs / "parts"

    @property
    def passed(self) -> Location:
        return self.runs / "passed"

    @property
    def leases(self) -> Location:
        return self.runs / "leases"

    @property
    def listings(self) -> Location:
        return self.runs / "listings"

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Workspace:
        root = Location.of(folder)
        try:
            version = _format_of(root)
        except UsageError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise UsageError(
                f"{root} is not a noisepipe workspace: it has no {MARKER}. Give the folder that "
                "`noisepipe run --out` wrote."
            ) from None
        except Exception as error:
            raise UsageError(f"{root / MARKER} cannot be read: {explain(error)}") from error
        if version > FORMAT_VERSION:
            raise UsageError(
                f"{root} has workspace format {version}, and this noisepipe knows formats up to "
                f"{FORMAT_VERSION}. Upgrade to a newer noisepipe."
            )
        return cls(root)

    @classmethod
    def for_writing(cls, folder: str | os.PathLike[str]) -> Workspace:
        """Create the workspace if need be, and find out now if it cannot be written."""
        workspace = cls(Location.of(folder))
        try:
            with workspace.writing():
                if not (workspace.root / MARKER).exists():
                    workspace.root.make_folder()
                    _mark(workspace.root)
                cls.open(folder).migrate()
                for part in (workspace.images, workspace.catalog, workspace.runs):
                    part.make_folder()
                probe = (workspace.catalog / "probe").draft()
                probe.write(b"")
                probe.remove()
        except WorkspaceError as error:
            raise UsageError(str(error)) from error
        return workspace

    def migrate(self) -> None:
        """Before writing. Older files stay, as the views fill in the columns that they lack. But
        an older release cannot read them beside newer ones, and the marker tells it so."""
        if _format_of(self.root) < FORMAT_VERSION:
            with suppress(PermissionError):  # another user's marker is no reason to stop
                _mark(self.root)

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except (UsageError, WorkspaceError):
            raise
        except Exception as error:  # each object store has exceptions of its own
            message = f"the workspace {self.root} cannot be written: {explain(error)}"
            raise WorkspaceError(message) from error


def _format_of(root: Location) -> int:
    return int(json.loads((root / MARKER).read())["format"])


def _mark(root: Location) -> None:
    (root / MARKER).publish(json.dumps({"format": FORMAT_VERSION}).encode() + b"\n")

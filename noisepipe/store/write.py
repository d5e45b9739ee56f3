"""Writing a copy: its metadata once, then its regions, and last the file that makes it count."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import zarr

from noisepipe.common.result import Array
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, chunks_within
from noisepipe.store.arrays import array_at
from noisepipe.store.dataset import dataset_of
from noisepipe.store.drafts import new_draft
from noisepipe.store.layout import METADATA, array_name, chunk_index, chunk_key
from noisepipe.store.read import stored_image
from noisepipe.store.template import template_of
from noisepipe.store.workspace import Workspace


class Copy:
    """One source's group, while it is written. On disk it is a draft until `finish` moves it into
    place. In an object store, or where it is `shared` by several workers, it is written in place,
    and is unfinished as long as it lacks the group's metadata."""

    def __init__(
        self,
        workspace: Workspace,
        name: str,
        origin: dict[str, Any],
        images: Sequence[Image],
        side: int,
        shared: bool = False,
    ) -> None:
        self._workspace = workspace
        self._shared = shared
        self._is_finished = False
        self._group = self._draft = workspace.root / name
        if self._group.is_local and not shared:
            self._draft = new_draft(workspace)
        self._dataset = dataset_of(images, side)
        self._template = template_of(self._dataset.variables)
        self._metadata = self._template.metadata(origin, self._dataset.attributes)
        self._described = self._metadata["consolidated_metadata"]["metadata"]
        self._arrays: dict[str, Any] = {}

    def begin(self) -> None:
        """The chunks that an earlier try has left in place are kept, if they fit."""
        files = {f"{k}/{METADATA}": json.dumps(v).encode() for k, v in self._described.items()}
        first = f"{array_name(0)}/{METADATA}"
        with self._workspace.writing():
            with suppress(FileNotFoundError):
                if self._draft == self._group and (self._group / first).read() != files.get(first):
                    self._group.remove_tree()
            for name in self._described:
                (self._draft / name).make_folder()
            for path, content in (*files.items(), *self._template.shared_chunks()):
                file = self._draft / path
                # Another worker may be reading what is in place.
                (file.publish if self._draft == self._group else file.write)(content)
            for name, values in self._dataset.coordinates.items():
                self._array(name)[:] = values

    def write(self, image: int, box: Box, values: Array) -> None:
        """`box` covers whole chunks, or reaches the array's edge."""
        # A file vanishes under the writer when another run finishes or clears the same copy.
        vanished = (FileNotFoundError,) if self._shared else ()
        with self._workspace.writing(), suppress(*vanished):
            self._array(array_name(image)).set_basic_selection(box, values)

    def written(self, image: int) -> Image:
        """For reading back the chunks that are written so far."""
        name = array_name(image)
        return stored_image(self._draft / name, self._described[name])

    def missing(self, image: int, boxes: Sequence[Box]) -> list[bool]:
        """For each box, whether any of its chunks is still to be written."""
        name = array_name(image)
        with self._workspace.writing():
            found = {entry.name for entry in (self._draft / name).children() if entry.size}
        chunks = self._array(name).chunks
        return [
            any(chunk_key(index) not in found for index, *_ in chunks_within(box, chunks))
            for box in boxes
        ]

    def finish(self) -> None:
        content, self._is_finished = json.dumps(self._metadata).encode(), True
        with self._workspace.writing():
            if self._draft == self._group:
                self._remove_partial_files()
                (self._group / METADATA).publish(content)
                return
            self._draft.make_folder()  # a source may have no image
            (self._draft / METADATA).write(content)
            self._group.parent.make_folder()
            if self._group.exists() and not (self._group / METADATA).exists():
                self._group.remove_tree()
            try:
                os.rename(self._draft.url, self._group.url)
            except OSError:
                if not (self._group / METADATA).exists():  # else another run made the same copy
                    raise
            else:
                self._draft = self._group

    def discard(self) -> None:
        """What is shared is kept for the next try."""
        if self._draft != self._group:
            self._draft.remove_tree()
        elif not (self._shared or self._is_finished):
            with suppress(Exception):  # the first error is the news
                if not (self._group / METADATA).exists():
                    self._group.remove_tree()

    def _array(self, name: str) -> "zarr.Array[Any]":
        if name not in self._arrays:
            use: Any = "write" if self._draft == self._group else "draft"
            self._arrays[name] = array_at(self._draft / name, self._template.arrays[name], use)
        return self._arrays[name]

    def _remove_partial_files(self) -> None:
        """Those that killed workers have left."""
        if not self._group.is_local:
            return
        for folder in (self._group, *(self._group / name for name in self._described)):
            for entry in folder.children():
                if entry.kind == "file" and entry.name != METADATA and not chunk_index(entry.name):
                    (folder / entry.name).remove()

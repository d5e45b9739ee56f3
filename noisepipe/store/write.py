"""Writing a copy. The files are written directly: for a small source, zarr-python's own set-up
costs more than reading, compressing and measuring it."""

import json
import os
import shutil
from collections.abc import Sequence

import numpy as np
from numcodecs import blosc

from noisepipe.common.result import Array
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, chunks_within
from noisepipe.store.drafts import new_draft
from noisepipe.store.layout import BLOSC_BLOCK, METADATA, array_name, chunk_key, group_metadata
from noisepipe.store.read import stored_image
from noisepipe.store.workspace import Workspace

blosc.use_threads = False  # the workers are the parallelism


class Copy:
    """One source's group, while it is written. On disk it is a draft until `finish` moves it into
    place; in an object store it is unfinished until `finish` writes the group's metadata."""

    def __init__(
        self,
        workspace: Workspace,
        name: str,
        source: str,
        fingerprint: str,
        images: Sequence[Image],
        side: int,
    ) -> None:
        self._workspace = workspace
        self._group = self._draft = workspace.root / name
        if self._group.is_local:
            self._draft = new_draft(workspace)
        self._metadata = group_metadata(source, fingerprint, images, side)
        self._arrays = self._metadata["consolidated_metadata"]["metadata"]
        with workspace.writing():
            for array, metadata in self._arrays.items():
                (self._draft / array).make_folder()
                (self._draft / array / METADATA).write(json.dumps(metadata).encode())

    def write(self, image: int, box: Box, values: Array) -> None:
        """`box` covers whole chunks, or reaches the array's edge."""
        array = array_name(image)
        shape = tuple(self._arrays[array]["chunk_grid"]["configuration"]["chunk_shape"])
        for index, in_chunk, in_box in chunks_within(box, shape):
            chunk = values[in_box]
            if chunk.shape != shape:
                chunk = np.zeros(shape, values.dtype)
                chunk[in_chunk] = values[in_box]
            chunk = np.ascontiguousarray(chunk, values.dtype.newbyteorder("<"))
            encoded = blosc.compress(chunk, b"zstd", 1, blosc.SHUFFLE, BLOSC_BLOCK)
            with self._workspace.writing():
                (self._draft / array / chunk_key(index)).write(encoded)

    def written(self, image: int) -> Image:
        """For reading back the chunks that are written so far."""
        return stored_image(self._draft / array_name(image), self._arrays[array_name(image)])

    def finish(self) -> None:
        with self._workspace.writing():
            (self._draft / METADATA).write(json.dumps(self._metadata).encode())
            if self._draft == self._group:
                return
            self._group.parent.make_folder()
            if self._group.exists() and not (self._group / METADATA).exists():
                shutil.rmtree(self._group.url, ignore_errors=True)
            try:
                os.rename(self._draft.url, self._group.url)
            except OSError:
                if not (self._group / METADATA).exists():  # else another run made the same copy
                    raise
                self.discard()

    def discard(self) -> None:
        if self._draft != self._group:
            shutil.rmtree(self._draft.url, ignore_errors=True)

"""Reading the other members of a source's set. One that cannot be read is left out."""

import logging
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from noisepipe.common.errors import SourceError
from noisepipe.common.result import Array
from noisepipe.measuring.faults import as_source_error, reading
from noisepipe.measuring.ingest import Ingest
from noisepipe.measuring.opening import opened
from noisepipe.measuring.planes import PlaneAt
from noisepipe.measuring.spool import spooled
from noisepipe.planning.jobs import MOST_SIBLINGS, Context, File, Job
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, Lazy
from noisepipe.store.check import is_whole
from noisepipe.store.layout import copy_name

log = logging.getLogger("noisepipe")

_recent: OrderedDict[tuple[Any, ...], list[Image]] = OrderedDict()


class Members:
    def __init__(self, job: Job, context: Context, stack: ExitStack) -> None:
        self._job = job
        self._context = context
        self._stack = stack
        self._open: dict[File, list[Image]] = {}

    def neighbour(self, file: File, own: Ingest) -> Ingest | None:
        """Its image that matches `own`. It stays open until the job ends."""
        if file not in self._open:
            self._open[file] = self._images(file, self._stack)
        return self._matching(self._open[file], own)

    def plane(self, file: File, own: Ingest, plane: PlaneAt) -> Array | None:
        with ExitStack() as stack, suppress(SourceError):
            if ingest := self._matching(self._images(file, stack), own):
                return ingest.read(plane.index, *ingest.whole)[plane.window]
        return None

    def is_readable(self, file: File) -> bool:
        with ExitStack() as stack, suppress(SourceError):
            images = self._images(file, stack)
            for ingest in (Ingest(images, i, self._context.chunk) for i in range(len(images))):
                ingest.store(range(len(ingest.regions)))  # with no copy, it only reads
            return bool(images)
        return False

    def _matching(self, images: list[Image], own: Ingest) -> Ingest | None:
        if own.number >= len(images) or images[own.number].sizes != own.image.sizes:
            return None
        return Ingest(images, own.number, own.side)

    def _images(self, file: File, stack: ExitStack) -> list[Image]:
        key = (*file[:4], self._context.run)
        if file.source in self._job.shunned:
            return []
        if key in _recent:
            _recent.move_to_end(key)
            return _recent[key]
        for choice in self._choices(file):
            try:
                with reading(file.source), ExitStack() as own:
                    images = own.enter_context(opened(choice, self._context))
                    if sum(image.nbytes for image in images) > self._context.small_member:
                        stack.enter_context(own.pop_all())
                        images = spooled(images, choice, self._job, self._context)
                        return [_announced(image, file.source) for image in images]
                    images = [_in_memory(image) for image in images]
            except Exception:
                log.debug("%s is left out of its set", file.source, exc_info=True)
                continue
            if self._context.run:  # else nothing says that the file is the same next time
                _recent[key] = images
                if len(_recent) > MOST_SIBLINGS + 2:
                    _recent.popitem(last=False)
            return images
        return []

    def _choices(self, file: File) -> Iterator[File]:
        """A job that reads its own copy reads theirs too, where they are whole."""
        workspace = self._context.workspace
        if workspace and file.fingerprint and (file.from_store or self._job.from_store):
            name = file.store or copy_name(
                file.source, file.fingerprint, self._context.chunk, file.axes
            )
            with suppress(OSError):
                if is_whole(workspace.root / name):
                    yield file._replace(store=name, from_store=True)
        yield file._replace(from_store=False)


class Frames:
    """One plane of each file, as frames × y × x. Those that cannot be read are NaN."""

    def __init__(self, members: Members, files: Sequence[File], own: Ingest, at: PlaneAt) -> None:
        self._files = files
        self._read = partial(members.plane, own=own, plane=at)
        first = own.read(at.index, *own.whole)[at.window]
        self.shape, self.dtype = (len(files), *first.shape), first.dtype

    def __getitem__(self, index: int) -> Array:
        found = self._read(self._files[index])
        return np.full(self.shape[1:], np.nan, np.float32) if found is None else found

    def __iter__(self) -> Iterator[Array]:
        return map(self.__getitem__, range(len(self._files)))


def _in_memory(image: Image) -> Image:
    pixels = np.array(image.pixels[tuple(slice(0, size) for size in image.sizes.values())])
    return image.model_copy(update={"pixels": pixels, "threadsafe": True})


def _announced(image: Image, source: str) -> Image:
    def read(box: Box) -> Array:
        try:
            with reading(source):
                return image.pixels[box]
        except Exception as error:  # even a damaged copy is not this job's to mend
            raise SourceError(str(as_source_error(error))) from error

    pixels = Lazy(tuple(image.sizes.values()), image.pixels.dtype, read)
    return image.model_copy(update={"pixels": pixels})

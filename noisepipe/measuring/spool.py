"""Without copies, a large band would be decoded again for each band whose sibling it is. So what is
decoded of the last few members waits in temporary files."""

import os
from contextlib import suppress
from functools import lru_cache, partial
from tempfile import TemporaryFile
from threading import Lock
from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.planning.jobs import MOST_SIBLINGS, Context, File, Job
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, Lazy

_LARGEST = 1 << 29  # bytes of one member


class _Spool:
    def __init__(self, *_key: Any) -> None:
        self._file = TemporaryFile(buffering=0)  # noqa: SIM115  # it goes with the spool
        self._places: dict[str, tuple[int, tuple[int, ...], Any]] = {}
        self._end = 0
        self._lock = Lock()

    def __del__(self) -> None:
        self._file.close()

    def read(self, number: int, pixels: Any, box: Box) -> Array:
        if place := self._places.get(key := repr((number, box))):
            block: Any = np.empty(*place[1:])
            if os.preadv(self._file.fileno(), [block], place[0]) == block.nbytes:
                return block
        block = np.ascontiguousarray(pixels[box])
        with self._lock:
            start, self._end = self._end, self._end + block.nbytes
        with suppress(OSError):  # a full disk costs only time
            if os.pwrite(self._file.fileno(), block, start) == block.nbytes:
                self._places[key] = start, block.shape, block.dtype
        return block


_spool_of = lru_cache(MOST_SIBLINGS + 2)(_Spool)


def spooled(images: list[Image], file: File, job: Job, context: Context) -> list[Image]:
    """`file` is the job's own, or a member of its set. That is compressed if the job's own is."""
    size = sum(image.nbytes for image in images)
    is_worth_it = job.company and max(job.size, context.small_member) < size <= _LARGEST
    if not (is_worth_it and context.run) or file.from_store:
        return images
    spool = _spool_of(*file[:4], context.run)

    def through(number: int, image: Image) -> Image:
        read = partial(spool.read, number, image.pixels)
        pixels = Lazy(tuple(image.sizes.values()), image.pixels.dtype, read)
        return image.model_copy(update={"pixels": pixels})

    return [through(*numbered) for numbered in enumerate(images)]

"""The ways in which files hold arrays, each as pixels that load on demand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import prod
from threading import Lock
from typing import Any, BinaryIO

import numpy as np

from noisepipe.common.errors import SourceError
from noisepipe.common.result import Array

Box = tuple[slice, ...]
Index = tuple[int, ...]


@dataclass(frozen=True)
class Lazy:
    shape: tuple[int, ...]
    dtype: Any
    read: Callable[[Box], Array]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Box) -> Array:
        return self.read(box)


def decoded_once(shape: Sequence[int], dtype: Any, decode: Callable[[], Array]) -> Lazy:
    whole = cache(lambda: decode().reshape(shape))
    return Lazy(tuple(shape), dtype, lambda box: whole()[box])


def chunks_within(box: Box, chunks: Sequence[int]) -> Iterator[tuple[Index, Box, Box]]:
    """For each chunk that the box touches: its index, and their overlap in it and in the box."""

    def along(span: slice, side: int) -> Iterator[tuple[int, slice, slice]]:
        for i in range(span.start // side, -(-span.stop // side)):
            low, high = max(span.start, i * side), min(span.stop, (i + 1) * side)
            yield (
                i,
                slice(low - i * side, high - i * side),
                slice(low - span.start, high - span.start),
            )

    for parts in product(*map(along, box, chunks)):
        index, in_chunk, in_box = zip(*parts, strict=True)
        yield index, in_chunk, in_box


def chunked(
    shape: Sequence[int], dtype: Any, chunks: Sequence[int], decode: Callable[[Index], Array]
) -> Lazy:
    """`decode` gives one chunk, with all axes or without leading ones of size 1."""

    def read(box: Box) -> Array:
        out = np.empty([span.stop - span.start for span in box], dtype)
        for index, in_chunk, in_box in chunks_within(box, chunks):
            chunk = decode(index)
            part = chunk[(None,) * (len(box) - chunk.ndim)][in_chunk]
            if part.shape == out.shape:
                return part
            out[in_box] = part
        return out

    return Lazy(tuple(shape), dtype, read)


def contiguous(file: BinaryIO, offset: int, shape: Sequence[int], dtype: Any, y: int) -> Lazy:
    """Uncompressed values in C order, read by whole rows along axis `y`. Not mapped: a mapped
    file counts as memory, and kills the process if it shrinks."""
    row_bytes = prod(shape[y + 1 :]) * np.dtype(dtype).itemsize
    check_length(file.seek(0, 2), offset + prod(shape[: y + 1]) * row_bytes)
    lock = Lock()

    def read(box: Box) -> Array:
        out: Any = np.empty([*(s.stop - s.start for s in box[: y + 1]), *shape[y + 1 :]], dtype)
        for index in np.ndindex(out.shape[:y]):
            first = 0
            for i, span, size in zip((*index, 0), box, shape, strict=False):
                first = first * size + span.start + i
            rows = out[index].reshape(-1).view(np.uint8)
            with lock:
                file.seek(offset + first * row_bytes)
                check_length(file.readinto(rows), rows.size)  # type: ignore[attr-defined]
        return out[(..., *box[y + 1 :])]

    return Lazy(tuple(shape), dtype, read)


def check_length(found: int, needed: int) -> None:
    if found < needed:
        raise SourceError(
            f"the file is truncated, or its header declares too large an image: "
            f"{needed - found:,} bytes of pixels are missing"
        )

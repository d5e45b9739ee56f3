"""A TIFF series as lazy pixels: by rows, by pages or by tiles, whichever the file allows."""

from math import prod
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.errors import SourceError
from noisepipe.common.result import Array
from noisepipe.readers.lazy import Index, Lazy, check_length, chunked, contiguous

_WHOLE_PAGE = 1 << 22  # up to this many pixels, a page is decoded in one go


class Pixels(NamedTuple):
    pixels: Lazy
    axes: str
    chunks: tuple[int, ...]
    origin: dict[str, int]  # along the axes where other files of a set hold the rest


def series_pixels(tiff: Any, series: Any) -> Pixels:
    page = series.keyframe
    shape, axes = tuple(series.shape), series.axes
    if series.dtype is None or series.dtype.kind not in "biuf":
        raise SourceError(f"its samples are not real numbers, but {series.dtype}")
    if series.dataoffset is not None and series.transform is None:
        y = axes.index("Y")
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        pixels = contiguous(tiff.filehandle, series.dataoffset, shape, dtype, y)
        return Pixels(pixels, axes, (1,) * (y + 1) + shape[y + 1 :], {})

    pages = list(series)
    _check_complete(tiff, page, pages)
    leading = next(n for n in range(len(shape)) if prod(shape[n:]) == page.size)
    table, origin = _page_table(pages, shape[:leading], axes)
    lock = Lock()
    if page.imagelength * page.imagewidth <= _WHOLE_PAGE or page.imagedepth > 1:
        chunks, inner = shape[leading:], shape[leading:]

        def decode(own: Any, index: Index) -> Array:
            return own.asarray(lock=lock, maxworkers=1).reshape(inner)
    else:
        separate, _, height, width, _ = page.shaped
        tile = (page.tilelength or min(page.rowsperstrip, height), page.tilewidth or width)
        sizes = {"Y": tile[0], "X": tile[1]}
        y = axes.index("Y")
        chunks = tuple(
            sizes.get(axes[i], 1 if i < y else shape[i]) for i in range(leading, len(axes))
        )
        grid = (separate, -(-height // tile[0]), -(-width // tile[1]))
        unpack, tables = page.decode, page.jpegtables

        def decode(own: Any, index: Index) -> Array:
            above = y - leading
            k = int(np.ravel_multi_index((sum(index[:above]), *index[above : above + 2]), grid))
            if not own.databytecounts[k]:
                return np.zeros(chunks, series.dtype)
            with lock:
                tiff.filehandle.seek(own.dataoffsets[k])
                encoded = tiff.filehandle.read(own.databytecounts[k])
            segment = unpack(encoded, k, jpegtables=tables, jpegheader=page.jpegheader)[0]
            return segment.reshape(segment.shape[1:3] + chunks[above + 2 :])

    def chunk(index: Index) -> Array:
        own = table[index[:leading]]
        return np.zeros(chunks, series.dtype) if own is None else decode(own, index[leading:])

    whole = (1,) * leading + chunks
    pixels = chunked(table.shape + shape[leading:], series.dtype, whole, chunk)
    return Pixels(pixels, axes, whole, origin)


def _page_table(pages: list[Any], shape: Index, axes: str) -> tuple[Array, dict[str, int]]:
    """The pages along the leading axes, cut to those that this file holds."""
    table: Any = np.empty(len(pages), object)
    for i, page in enumerate(pages):
        table[i] = page
    table = table.reshape(shape)
    present = np.argwhere(np.array([page is not None for page in pages]).reshape(shape))
    low, high = present.min(axis=0), present.max(axis=0) + 1
    origin = {axes[i]: int(low[i]) for i in range(len(shape)) if high[i] - low[i] < shape[i]}
    return table[(*map(slice, low, high), ...)], origin


def _check_complete(tiff: Any, first: Any, pages: list[Any]) -> None:
    segments = prod(first.chunked)
    for page in pages:
        if page is None:
            continue
        if len(page.dataoffsets) < segments and not first.is_contiguous:
            raise SourceError(
                f"its header declares {first.imagelength:,}×{first.imagewidth:,} pixels, too "
                "large for the data that it holds"
            )
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        check_length(tiff.filehandle.size, max(ends, default=0))

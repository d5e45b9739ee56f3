"""A plane as a Dask array: every pass is a `map_overlap` and a tree reduction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np

from noisepipe.common.result import Array
from noisepipe.engine.masks import unmasked
from noisepipe.estimators.plane import Limits, Plane, S, Tile, windows_along

_FAN_IN = 8
_FRAME_BATCH = 1 << 22  # pixels
_MAP = np.empty((0, 0, 0), np.float32)


class ChunkedPlane:
    def __init__(self, pixels: Any, limits: Limits, threads: int | None = None) -> None:
        self.shape: tuple[int, ...] = pixels.shape
        self.dtype: np.dtype[np.generic] = pixels.dtype
        self.limits = limits
        self.siblings: Sequence[Plane] = ()
        self.kept: dict[Any, Any] = {}
        self._pixels = pixels
        self._on: dict[str, Any] = (
            {"scheduler": "threads", "num_workers": threads} if threads else {}
        )

    def reduce(self, summarise: Callable[[Tile], S], merge: Callable[[S, S], S], halo: int) -> S:
        pixels = self._at_least(halo)
        summaries = _map_tiles(
            pixels,
            lambda tile: _boxed(summarise(tile)),
            halo,
            chunks=tuple((1,) * len(sizes) for sizes in pixels.chunks),
            meta=np.empty((0, 0), object),
        )
        return _merged(summaries, merge, self._on)

    def aligned(self, side: int) -> ChunkedPlane:
        edges = (
            np.unique([0, *np.cumsum(sizes[:-1], dtype=int) // side * side, sum(sizes)])
            for sizes in self._pixels.chunks
        )
        pixels = self._pixels.rechunk(tuple(tuple(np.diff(at).tolist()) for at in edges))
        plane = ChunkedPlane(pixels, self.limits, self._on.get("num_workers"))
        plane.siblings = self.siblings
        return plane

    def map_windows(
        self, describe: Callable[[Tile], Array], size: int, stride: int, halo: int, depth: int
    ) -> ChunkedMap:
        pixels = self._at_least(max(halo, size + stride))  # so every chunk has a window
        counts = []
        for sizes, length in zip(pixels.chunks, self.shape, strict=True):
            before = -(-np.cumsum((0, *sizes)) // stride)
            counts.append(
                tuple(np.diff(before.clip(max=windows_along(length, size, stride))).tolist())
            )
        layout = {"chunks": (*counts, (depth,)), "new_axis": 2, "meta": _MAP}
        return ChunkedMap(_map_tiles(pixels, describe, halo, **layout), self._on)

    def frame(self, index: int) -> ChunkedPlane:
        return ChunkedPlane(self._pixels[index], self.limits, self._on.get("num_workers"))

    def frames(self, rows: Array, columns: Array) -> Iterator[Array]:
        pixels = self._pixels
        for axis, wanted in ((1, rows), (2, columns)):
            if not np.array_equal(wanted, np.arange(self.shape[axis])):
                pixels = da.take(pixels, wanted, axis)
        chunk = max(pixels.chunks[0])
        step = max(_FRAME_BATCH // (len(rows) * len(columns)), 1)
        step = step // chunk * chunk or step  # whole chunks where they fit, so none is read twice
        for start in range(0, self.shape[0], step):
            yield from unmasked(pixels[start : start + step].compute(**self._on))

    def _at_least(self, halo: int) -> Any:
        """No chunk thinner than the halo: Dask would otherwise move the chunks' edges itself."""
        chunks = tuple(_widened(sizes, max(halo, 1)) for sizes in self._pixels.chunks)
        return self._pixels.rechunk(chunks)


class ChunkedMap:
    def __init__(self, values: Any, on: dict[str, Any]) -> None:
        self.values = values
        self._on = on

    def apply(self, function: Callable[..., Array], depth: int, *others: Any) -> ChunkedMap:
        chunks = (*self.values.chunks[:2], (depth,))
        return ChunkedMap(self._blocks(function, others, chunks=chunks, meta=_MAP), self._on)

    def kept(self) -> ChunkedMap:
        return ChunkedMap(self.values.persist(**self._on), self._on)

    def total(self, function: Callable[..., Array], *others: Any) -> Array:
        chunks = tuple((1,) * count for count in self.values.numblocks[:2])
        layout = {"chunks": chunks, "drop_axis": 2, "meta": np.empty((0, 0), object)}
        parts = self._blocks(lambda *blocks: _boxed(function(*blocks)), others, **layout)
        return _merged(parts, np.add, self._on)

    def box_sum(self, side: int) -> ChunkedMap:
        from dask_image.ndfilters import correlate

        reach = side // 2  # padded, because dask-image refuses a map thinner than its filter
        padded = da.pad(self.values, ((reach, reach), (reach, reach), (0, 0)))
        padded = padded.rechunk(tuple(_widened(sizes, side) for sizes in padded.chunks))
        summed = correlate(padded, np.ones((side, side, 1)), mode="constant")
        return ChunkedMap(summed[reach:-reach, reach:-reach].rechunk(self.values.chunks), self._on)

    def _blocks(self, function: Callable[..., Array], others: Sequence[Any], **layout: Any) -> Any:
        def quietly(*blocks: Array) -> Array:
            with np.errstate(all="ignore"):
                return function(*blocks)

        maps = [self.values, *(other.values for other in others)]
        return da.map_blocks(quietly, *maps, name=f"windows-{uuid4().hex}", **layout)


def _merged(summaries: Any, merge: Callable[[S, S], S], on: dict[str, Any]) -> S:
    def combine(boxes: Array, **_: Any) -> Array:
        return _boxed(reduce(merge, boxes.flat))

    total = da.reduction(
        summaries,
        combine,
        combine,
        keepdims=True,
        split_every=_FAN_IN,
        dtype=object,
        meta=np.empty((0, 0), object),
    )
    return total.compute(**on).item()


def _widened(sizes: Sequence[int], least: int) -> tuple[int, ...]:
    merged: list[int] = []
    for size in sizes:
        if merged and merged[-1] < least:
            merged[-1] += size
        else:
            merged.append(size)
    if len(merged) > 1 and merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def _boxed(summary: Any) -> Array:
    box = np.empty((1, 1), object)
    box[0, 0] = summary
    return box


def _map_tiles(pixels: Any, function: Callable[[Tile], Array], halo: int, **layout: Any) -> Any:
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in pixels.chunks]
    return da.map_overlap(
        partial(_on_block, function, edges, halo),
        pixels,
        depth=tuple(halo if len(sizes) > 1 else 0 for sizes in pixels.chunks),
        boundary="none",
        trim=False,
        allow_rechunk=False,
        name=f"summarise-{uuid4().hex}",  # a name spares Dask from hashing the function
        **layout,
    )


def _on_block(
    function: Callable[[Tile], Array],
    edges: list[list[int]],
    halo: int,
    block: Array,
    block_id: tuple[int, ...] = (),
) -> Array:
    rows, columns = (range(edge[i], edge[i + 1]) for edge, i in zip(edges, block_id, strict=False))
    origin = (max(rows.start - halo, 0), max(columns.start - halo, 0))
    with np.errstate(all="ignore"):
        return function(Tile(unmasked(block), origin, rows, columns))

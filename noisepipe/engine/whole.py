"""A plane in memory: every pass is one tile."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.engine.masks import unmasked
from noisepipe.estimators.plane import Limits, Plane, S, Tile, WindowMap, windows_along

_LARGEST_MAP = 1 << 26  # numbers; a larger map is computed in chunks, as it is needed
_CHUNK = 2048


class WholePlane:
    def __init__(self, pixels: Array, limits: Limits) -> None:
        self.shape: tuple[int, ...] = pixels.shape
        self.dtype: np.dtype[np.generic] = pixels.dtype
        self.limits = limits
        self.siblings: Sequence[Plane] = ()
        self.kept: dict[Any, Any] = {}
        self._pixels = pixels

    @cached_property
    def _tile(self) -> Tile:
        return Tile(unmasked(self._pixels), (0, 0), *map(range, self.shape))

    def aligned(self, side: int) -> WholePlane:
        return self

    def frame(self, index: int) -> WholePlane:
        return WholePlane(self._pixels[index], self.limits)

    def frames(self, rows: Array, columns: Array) -> Iterator[Array]:
        return (unmasked(frame[rows][:, columns]) for frame in self._pixels)

    def reduce(self, summarise: Callable[[Tile], S], merge: Callable[[S, S], S], halo: int) -> S:
        return summarise(self._tile)

    def map_windows(
        self, describe: Callable[[Tile], Array], size: int, stride: int, halo: int, depth: int
    ) -> WindowMap:
        if depth * prod(windows_along(n, size, stride) for n in self.shape) <= _LARGEST_MAP:
            return WholeMap(describe(self._tile))
        import dask.array as da

        from noisepipe.engine.chunked import ChunkedPlane

        chunked = ChunkedPlane(da.from_array(self._tile.pixels, _CHUNK, name=False), self.limits, 1)
        return chunked.map_windows(describe, size, stride, halo, depth)


class WholeMap:
    def __init__(self, values: Array) -> None:
        self.values = values

    def apply(self, function: Callable[..., Array], depth: int, *others: Any) -> WholeMap:
        return WholeMap(self.total(function, *others))

    def kept(self) -> WholeMap:
        return self

    def total(self, function: Callable[..., Array], *others: Any) -> Array:
        return function(self.values, *(other.values for other in others))

    def box_sum(self, side: int) -> WholeMap:
        from scipy.ndimage import correlate

        return WholeMap(correlate(self.values, np.ones((side, side, 1)), mode="constant"))

"""A plane as an estimator sees it: tiles that it may summarise, wherever they live."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from noisepipe.common.result import Array

S = TypeVar("S")


class Limits(NamedTuple):
    """What the caller or the file declares about the stored values."""

    nodata: float | None = None
    saturation: float | None = None
    black_level: float | None = None

    def bounds(self, dtype: np.dtype[np.generic]) -> tuple[float, float]:
        """(nodata, saturation) as pixels of `dtype` compare to them; NaN and inf for none."""
        nodata = np.nan if self.nodata is None else self.nodata
        if dtype.kind == "f":  # a float32 file declares -3.4e38 with more digits than it stores
            with np.errstate(over="ignore"):
                nodata = float(np.array(nodata).astype(dtype))
        return nodata, np.inf if self.saturation is None else self.saturation


@dataclass(frozen=True)
class Tile:
    """Part of a plane with its halo. All positions are the plane's own.

    The tile answers for the windows whose first corner lies in `rows` × `columns`, so each
    window is counted once however the plane is cut.
    """

    pixels: Array
    origin: tuple[int, int]
    rows: range
    columns: range

    def corners(self, size: int, stride: int) -> tuple[Array, Array]:
        """Rows and columns of this tile's windows, on a lattice anchored to the plane's origin."""
        y, x = (
            np.arange(-(-own.start // stride) * stride, min(own.stop, end - size + 1), stride)
            for own, end in zip(
                (self.rows, self.columns), np.add(self.origin, self.pixels.shape[-2:]), strict=True
            )
        )
        return y, x

    def windows(self, size: int, stride: int) -> Array:
        """A view (rows, columns, size, size) of the windows at `corners`."""
        y, x = self.corners(size, stride)
        if not (y.size and x.size):
            return np.empty((y.size, x.size, size, size), self.pixels.dtype)
        view = np.lib.stride_tricks.sliding_window_view(self.pixels, (size, size))
        view = view[y[0] - self.origin[0] :: stride, x[0] - self.origin[1] :: stride]
        return view[: y.size, : x.size]

    def strips(self, height: int, halo: int) -> Iterator[Tile]:
        """The tile in strips, so that a kernel's temporaries stay in the cache."""
        for start in range(self.rows.start, self.rows.stop, height):
            rows = range(start, min(start + height, self.rows.stop))
            top = max(start - halo, self.origin[0])
            pixels = self.pixels[top - self.origin[0] : rows.stop + halo - self.origin[0]]
            yield Tile(pixels, (top, self.origin[1]), rows, self.columns)


class Plane(Protocol):
    """Implemented by the engine, for an array in memory and for a Dask array."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    limits: Limits
    siblings: Sequence[Plane]  # other bands, slices or frames on the same grid
    kept: dict[
        Any, Any
    ]  # what a method has worked out of these pixels, for when it meets them again

    def reduce(self, summarise: Callable[[Tile], S], merge: Callable[[S, S], S], halo: int) -> S:
        """One pass over the pixels. `merge` must be associative and commutative."""

    def aligned(self, side: int) -> Plane:
        """The same plane, in tiles that start at multiples of `side`."""

    def map_windows(
        self, describe: Callable[[Tile], Array], size: int, stride: int, halo: int, depth: int
    ) -> WindowMap:
        """`describe` gives `depth` float32 numbers for each of a tile's windows."""

    def frame(self, index: int) -> Plane:
        """Of frames × y × x."""

    def frames(self, rows: Array, columns: Array) -> Iterator[Array]:
        """Each frame in turn, at these rows and columns alone."""


class WindowMap(Protocol):
    """Numbers for each window: (rows, columns, depth), chunked like the plane. Unless it is
    `kept`, each use of a chunked map computes it again, which is a pass over the pixels."""

    values: Any

    def apply(self, function: Callable[..., Array], depth: int, *others: Any) -> WindowMap:
        """A new map, from the same windows of this one and the others."""

    def kept(self) -> WindowMap: ...

    def total(self, function: Callable[..., Array], *others: Any) -> Array:
        """The sum, over the chunks, of what `function` makes of each."""

    def box_sum(self, side: int) -> WindowMap:
        """Each window's sum with its neighbours, across the borders of chunks."""


def windows_along(length: int, size: int, stride: int) -> int:
    return max(0, (length - size) // stride + 1)


def stride_within(shape: tuple[int, ...], size: int, budget: int, least: int) -> int:
    """The smallest stride from `least` up that leaves at most `budget` windows."""
    height, width = shape[-2:]
    stride = max(least, int(np.sqrt(max(height - size, 0) * max(width - size, 0) / budget)))
    while windows_along(height, size, stride) * windows_along(width, size, stride) > budget:
        stride += 1
    return stride

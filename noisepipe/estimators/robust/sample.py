"""At most a fixed number of pixels: patches spread evenly over the plane, and its flattest ones.

The plane is cut into squares from its origin. A square's first and last two rows tell how flat it
is, and its patch lies between them: so choosing a patch does not bias its noise.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.plane import Plane, Tile
from noisepipe.estimators.sample import CONSTANT, NO_DATA, with_missing_as_nan

SQUARE, _PATCH, _PROBE = 64, 60, 2
_FLATTEST = 0.25  # of the sample
_SPREAD = np.array(
    [0.7548776662466927, 0.5698402909980532]
)  # any count of its first points is even
_MOST_EQUAL = 0.5  # of a probe's differences may be zero, as with noise of 0.3 steps

Square = tuple[int, int]  # its row and column


class Sample(NamedTuple):
    pixels: Array
    squares: Sequence[Square] = ()  # of the patches, in reading order; none for a whole plane
    even: int = 0  # the first so many stand for the plane


class _Search(NamedTuple):
    even: list[tuple[float, Square]]  # each with its place in the order of choosing
    flat: list[tuple[float, Square]]
    patches: dict[Square, Array]
    has_values: bool


def sample_of(plane: Plane, budget: int) -> Sample:
    """One pass."""
    if math.prod(plane.shape) <= budget:
        return Sample(_whole(plane))
    count, nodata = budget // SQUARE**2, plane.limits.bounds(plane.dtype)[0]
    search = partial(_search, count=count, nodata=nodata, shape=plane.shape)
    found = plane.aligned(SQUARE).reduce(search, partial(_merged, count=count), halo=0)
    if not found.even:
        raise NothingToMeasure(*(CONSTANT if found.has_values else NO_DATA))
    even = [square for _, square in found.even]
    typical, flat = even[: count - len(found.flat)], [square for _, square in found.flat]
    squares = list(dict.fromkeys([*sorted(typical), *sorted(flat), *even]))[:count]
    return Sample(_laid_out([found.patches[square] for square in squares]), squares, len(typical))


def same_pixels(sibling: Plane, sample: Sample) -> Array:
    if not sample.squares:
        return _whole(sibling)
    shape = sibling.shape

    def patches(tile: Tile) -> dict[Square, Array]:
        return {
            s: _patch(tile, s, shape)
            for s in sample.squares
            if s[0] * SQUARE in tile.rows and s[1] * SQUARE in tile.columns
        }

    found = sibling.aligned(SQUARE).reduce(patches, lambda p, q: p | q, halo=0)
    return _laid_out([found[square] for square in sample.squares])


def patches_across(count: int) -> int:
    return math.isqrt(count - 1) + 1


def _whole(plane: Plane) -> Array:
    tiles = plane.reduce(lambda tile: [tile], list.__add__, halo=0)
    if len(tiles) == 1:
        return tiles[0].pixels
    pixels = np.empty(plane.shape, np.result_type(*{tile.pixels.dtype for tile in tiles}))
    for tile in tiles:
        pixels[tile.rows.start : tile.rows.stop, tile.columns.start : tile.columns.stop] = (
            tile.pixels
        )
    return pixels


def _search(tile: Tile, count: int, nodata: float, shape: tuple[int, ...]) -> _Search:
    roughness, varied, has_values = _probed(tile.pixels, nodata)
    places = np.argwhere(varied) + np.floor_divide(tile.origin, SQUARE)

    def first(order: Array, most: int) -> list[tuple[float, Square]]:
        chosen = np.argsort(order, kind="stable")[: min(most, np.isfinite(order).sum())]
        return list(zip(order[chosen].tolist(), map(tuple, places[chosen].tolist()), strict=True))

    even = first((places * _SPREAD).sum(1) % 1, count)
    flat = first(roughness[varied], int(_FLATTEST * count))
    return _Search(even, flat, {s: _patch(tile, s, shape) for _, s in even + flat}, has_values)


def _merged(first: _Search, second: _Search, count: int) -> _Search:
    even = sorted(first.even + second.even)[:count]
    flat = sorted(first.flat + second.flat)[: int(_FLATTEST * count)]
    patches = first.patches | second.patches
    kept = {square: patches[square] for _, square in even + flat}
    return _Search(even, flat, kept, first.has_values or second.has_values)


def _probed(pixels: Array, nodata: float) -> tuple[Array, Array, bool]:
    """For each square: the mean size of its probes' mixed differences, NaN unless it is
    complete and noisy; and whether it varies at all. Then whether any pixel has a value."""
    height, width = pixels.shape
    tops, lefts = np.arange(0, height, SQUARE), np.arange(0, width, SQUARE)
    rows = np.minimum(tops[:, None] + [0, 1, SQUARE - 2, SQUARE - 1], height - 1)
    probes = np.full(
        (*rows.shape, len(lefts) * SQUARE), np.nan, np.result_type(np.float32, pixels.dtype)
    )
    probes[..., :width] = with_missing_as_nan(pixels[rows], nodata)
    down = probes[:, ::2] - probes[:, 1::2]
    mixed = np.abs(down[..., ::2] - down[..., 1::2]).reshape(len(tops), 2, len(lefts), -1)
    roughness = mixed.mean(3, np.float64).mean(1)
    noisy = (mixed > 0).sum(3).min(1) > (1 - _MOST_EQUAL) * mixed.shape[3]
    varied, has_values = noisy.copy(), bool(noisy.any())
    for row in np.flatnonzero(~noisy.all(1)):  # the probes may have missed what little there is
        strip = with_missing_as_nan(pixels[tops[row] :][:SQUARE], nodata)
        low, high = (f.reduceat(f.reduce(strip, axis=0), lefts) for f in (np.fmin, np.fmax))
        varied[row], has_values = high > low, has_values or bool((high == low).any())
    return np.where(noisy, roughness, np.nan), varied, has_values


def _patch(tile: Tile, square: Square, whole: tuple[int, ...]) -> Array:
    """A copy, if the tile is one of many: a view would keep it in memory."""
    top, left = square[0] * SQUARE - tile.origin[0] + _PROBE, square[1] * SQUARE - tile.origin[1]
    patch = tile.pixels[top : top + _PATCH, left : left + _PATCH]
    return patch if tile.pixels.shape == whole else patch.copy()


def _laid_out(patches: Sequence[Array]) -> Array:
    """With NaN between them, which keeps blocks and neighbours from spanning two."""
    across = patches_across(len(patches))
    dtype = np.result_type(np.float32, *{patch.dtype for patch in patches})
    pixels = np.full((-(-len(patches) // across), SQUARE, across, SQUARE), np.nan, dtype)
    for i, patch in enumerate(patches):
        pixels[i // across, : len(patch), i % across, : patch.shape[1]] = patch
    return pixels.reshape(-1, across * SQUARE)

"""At most a fixed number of pixels, chosen by position alone."""

from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from noisepipe.estimators.plane import Plane, Tile
from noisepipe.result import Array

# 60 pixels of each 64: the NaN between patches keeps blocks and neighbours from spanning two.
_PATCH, _PITCH = 60, 64

Area = tuple[range, range]


class Mosaic(NamedTuple):
    pixels: Array
    rows: Array  # of the plane, for each row of the mosaic; -1 between patches
    columns: Array


def mosaic(plane: Plane, area: Area, budget: int) -> Mosaic:
    """The area itself if it is small enough, else patches on an even lattice."""
    rows, columns = lattices(area, budget)
    pieces = plane.reduce(partial(_piece, rows, columns), list.__add__, halo=0)
    if len(pieces) == 1:
        return Mosaic(pieces[0][2], rows, columns)
    dtype = np.result_type(*{piece[2].dtype for piece in pieces})
    pixels = np.empty((len(rows), len(columns)), dtype)
    for ys, xs, values in pieces:
        pixels[ys, xs] = values
    return Mosaic(pixels, rows, columns)


def lattices(area: Area, budget: int) -> tuple[Array, Array]:
    short = min(map(len, area))
    across = min(short, max(int(np.sqrt(budget * short / max(map(len, area)))), 2 * _PITCH))
    along = budget // across
    rooms = (across, along) if len(area[0]) == short else (along, across)
    return _lattice(area[0], rooms[0]), _lattice(area[1], rooms[1])


def _lattice(span: range, room: int) -> Array:
    if len(span) <= room:
        return np.arange(span.start, span.stop)
    starts = np.linspace(span.start, span.stop - _PATCH, max(room // _PITCH, 1)).astype(int)
    within = np.arange(_PITCH)
    return np.where(within < _PATCH, starts[:, None] + within, -1).ravel()


def _piece(rows: Array, columns: Array, tile: Tile) -> list[tuple[slice, slice, Array]]:
    """The tile's part of the mosaic, and its place there."""
    ends = [(wanted[0], wanted[-1] + 1, len(wanted)) for wanted in (rows, columns)]
    if ends == [(0, size, size) for size in tile.pixels.shape]:  # all of it: no copy
        return [(slice(None), slice(None), tile.pixels)] if tile.origin == (0, 0) else []
    ys, xs = _within(rows, tile.rows), _within(columns, tile.columns)
    shape = (ys.stop - ys.start, xs.stop - xs.start)
    if not min(shape):
        return []
    values = np.full(shape, np.nan, np.result_type(np.float32, tile.pixels.dtype))
    for (y, down), (x, across) in product(*map(_runs, (rows[ys], columns[xs]), tile.origin)):
        values[y, x] = tile.pixels[down, across]
    return [(ys, xs, values)]


def _within(lattice: Array, span: range) -> slice:
    """A gap goes with the patch before it."""
    return slice(*np.searchsorted(np.maximum.accumulate(lattice), (span.start, span.stop)))


def _runs(lattice: Array, origin: int) -> list[tuple[slice, slice]]:
    """Each patch's place in the lattice and in the tile: slices copy faster than indices."""
    edges = [0, *(np.flatnonzero(np.abs(np.diff(lattice)) != 1) + 1).tolist(), len(lattice)]
    starts = lattice[edges[:-1]].tolist()
    return [
        (slice(i, j), slice(start - origin, start - origin + j - i))
        for start, (i, j) in zip(starts, pairwise(edges), strict=True)
        if start >= 0
    ]


def varied_area(plane: Plane) -> Area | None:
    """The box around all pixels that differ from their left neighbour: one more pass."""

    def box(tile: Tile) -> Array:
        left, right = tile.pixels[:, :-1], tile.pixels[:, 1:]
        differs = (left < right) | (left > right)
        ys, xs = (np.flatnonzero(differs.any(axis=1 - i)) + tile.origin[i] for i in (0, 1))
        return np.array([ys[0], -ys[-1] - 1, xs[0], -xs[-1] - 2] if ys.size else [np.inf] * 4)

    found: Array = plane.reduce(box, lambda p, q: np.minimum(p, q), halo=1)
    if np.isinf(found[0]):
        return None
    top, bottom, left, right = np.abs(found).astype(int)
    return range(top, bottom), range(left, right)

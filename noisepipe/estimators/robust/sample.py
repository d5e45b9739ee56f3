"""At most a fixed number of pixels, chosen by position alone."""

from functools import partial
from itertools import pairwise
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
    if len(pieces) == 1 and pieces[0][2].shape == (len(rows), len(columns)):
        return Mosaic(pieces[0][2], rows, columns)
    dtype = np.result_type(np.float32, *{piece[2].dtype for piece in pieces})
    pixels = np.full((len(rows), len(columns)), np.nan, dtype)
    for ys, xs, values in pieces:
        for target, source in _runs(xs):
            pixels[ys, target] = values[:, source]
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


def _piece(rows: Array, columns: Array, tile: Tile) -> list[tuple[Array, Array, Array]]:
    ends = [(wanted[0], wanted[-1] + 1, len(wanted)) for wanted in (rows, columns)]
    if ends == [(0, size, size) for size in tile.pixels.shape]:  # all of it: no copy
        return [(rows, columns, tile.pixels)]
    ys, xs = (
        np.flatnonzero((wanted >= own.start) & (wanted < own.stop))
        for wanted, own in ((rows, tile.rows), (columns, tile.columns))
    )
    values = tile.pixels[rows[ys] - tile.origin[0]]
    return (
        [(ys, xs, values.take(columns[xs] - tile.origin[1], axis=1))] if ys.size * xs.size else []
    )


def _runs(indices: Array) -> list[tuple[slice, slice]]:
    """Consecutive indices as slices, which copy several times faster."""
    edges = [0, *(np.flatnonzero(np.diff(indices) > 1) + 1), len(indices)]
    return [(slice(indices[i], indices[j - 1] + 1), slice(i, j)) for i, j in pairwise(edges)]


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

"""The orthonormal DCT of every 8×8 block at a stride of 4, as its mean power in 24 bands.

A block is four cells of 4×4 pixels. Cells and blocks are numbered alike, along rows, with two void
ones after each row and two void rows above and below. Every loop then runs over one flat index, and
a neighbour needs no bounds check.
"""

from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import for_kernel, kernel
from noisepipe.estimators.dct import dct_matrix
from noisepipe.estimators.robust.values import Values

SIZE, STRIDE = 8, 4
OVERLAP = 2.2  # blocks at a stride of 4 that say as much as one independent block, by simulation

# Along each axis the frequencies are grouped as 0, 1, 2-3, 4-5 and 6-7. The mean is no band.
_GROUP = np.array([0, 1, 2, 2, 3, 3, 4, 4])
BAND = (5 * _GROUP[:, None] + _GROUP - 1).ravel()
BAND_SIZES = np.bincount(BAND[1:]).astype(float)
BANDS = len(BAND_SIZES)
DOWN, ACROSS = np.divmod(np.arange(1, BANDS + 1), 5)  # each band's two groups
# Stripes live in the first row and column. The other 49 coefficients make two halves.
INNER = (DOWN > 0) & (ACROSS > 0)
_HALF = np.where(INNER, DOWN + ACROSS > 5, -1)
HALF_SIZES = np.bincount(_HALF[INNER], BAND_SIZES[INNER])

_BASIS = dct_matrix(SIZE).astype(np.float32)
_BATCH = 264  # blocks that are transformed together, within the first-level cache


class Blocks(NamedTuple):
    """NaN for a void block, or one with a missing pixel."""

    pitch: int  # blocks in a row, the void ones included
    level: Array
    bands: Array  # (BANDS, blocks)
    coarse: Array  # the mean power of the lower half of the frequencies
    fine: Array  # and of the upper half
    checker: Array  # the last coefficient, with its sign


class Marks(NamedTuple):
    """Shares of each block's pixels."""

    at_low: Array
    at_high: Array
    repeated: Array  # equal to their left neighbour, and not at the lowest value
    equal: Array  # the same, at any value


def pitch_of(pixels: Array) -> int:
    return pixels.shape[1] // STRIDE + 1


def empty_cells(pixels: Array, planes: int) -> Array:
    """(planes, 4, 4, cells): pixels sorted by their place in a cell."""
    pitch = pitch_of(pixels)
    count = (len(pixels) // STRIDE + 5) * pitch + 1
    return np.empty((planes, STRIDE, STRIDE, count), np.float32)


def fill_cells(pixels: Array, nodata: float, values: Values, cells: Array) -> None:
    """In the units of `values`."""
    terms = np.array([nodata, values.fill, values.centre, 1 / values.unit])
    _fill_cells(for_kernel(pixels), terms, pitch_of(pixels), cells)


def marks_of(cells: Array, pitch: int, values: Values) -> Marks:
    low, high = (np.float32(values.scaled(v)) for v in (values.low, values.high))
    return Marks(*_marks(cells, pitch, low, high))


def transformed(cells: Array, pitch: int, weights: Array | None = None) -> Blocks:
    """Of the first plane, or of each block's own weighted sum of the planes."""
    count = cells.shape[-1] - pitch - 1
    if weights is None:
        weights = np.ones((1, count), np.float32)
    found = np.empty((BANDS + 4, count), np.float32)
    _transform(cells, weights, pitch, found)
    return Blocks(pitch, found[BANDS], found[:BANDS], *found[BANDS + 1 :])


def as_grid(numbers: Array, pitch: int) -> Array:
    """Without the void blocks."""
    return numbers[2 * pitch + 2 : 2 - 2 * pitch].reshape(-1, pitch)[:-1, :-2]


@kernel
def _fill_cells(pixels: Array, terms: Array, pitch: int, cells: Array) -> None:
    nodata, fill, centre, scale = terms[0], terms[1], terms[2], terms[3]
    rows, scaled = len(pixels) // STRIDE, np.empty(pixels.shape[1], np.float32)
    cells[:, :, : 2 * pitch + 2] = np.nan
    cells[:, :, (rows + 2) * pitch + 2 :] = np.nan
    for y in range(rows * STRIDE):
        row, start = pixels[y], (y // STRIDE + 2) * pitch + 2
        for x in range(len(row)):
            v = np.float64(row[x])
            z = (v - centre) * scale
            scaled[x] = z if (abs(z) < 1e8) & (v != nodata) & (v != fill) else np.nan
        for x in range(STRIDE):
            out = cells[y % STRIDE, x, start:]
            for j in range(pitch - 1):
                out[j] = scaled[STRIDE * j + x]
            out[pitch - 1] = np.nan


@kernel
def _marks(cells: Array, pitch: int, low: np.float32, high: np.float32) -> Array:
    sums = np.zeros((4, cells.shape[-1]), np.float32)
    at_low, at_high, repeated, equal = sums[0], sums[1], sums[2], sums[3]
    for y in range(STRIDE):
        a, b, c, d = cells[y, 0], cells[y, 1], cells[y, 2], cells[y, 3]
        for i in range(len(a)):
            at_low[i] += _count(a[i] == low, b[i] == low, c[i] == low, d[i] == low)
        for i in range(len(a)):
            at_high[i] += _count(a[i] >= high, b[i] >= high, c[i] >= high, d[i] >= high)
        for i in range(len(a)):
            p, q, r = a[i] == b[i], b[i] == c[i], c[i] == d[i]
            equal[i] += _count(p, q, r, False)
            p, q, r = p & (b[i] != low), q & (b[i] != low), r & (c[i] != low)
            repeated[i] += _count(p, q, r, False)
    marks = np.empty((4, cells.shape[-1] - pitch - 1), np.float32)
    for k in range(4):
        out, a, b, c, d = marks[k], sums[k], sums[k, 1:], sums[k, pitch:], sums[k, pitch + 1 :]
        share = np.float32(1 / 64 if k < 2 else 1 / 48)  # of its pixels, or of the pairs in cells
        for i in range(len(out)):
            out[i] = (a[i] + b[i] + c[i] + d[i]) * share
    return marks


@kernel
def _count(a: bool, b: bool, c: bool, d: bool) -> np.float32:
    return np.float32(a) + np.float32(b) + np.float32(c) + np.float32(d)


@kernel
def _transform(cells: Array, weights: Array, pitch: int, found: Array) -> None:
    """Down the columns, then along the rows. The scratch arrays are flat and of a constant
    stride: the compiler then sees that their rows do not overlap, and vectorises."""
    n = _BATCH
    pixels, down = np.zeros(SIZE * SIZE * n, np.float32), np.zeros(SIZE * SIZE * n, np.float32)
    sums = np.zeros((len(found), n), np.float32)
    for start in range(0, found.shape[1], n):
        count = min(n, found.shape[1] - start)
        _gather(cells, weights, pitch, start, count, pixels)
        for i in range(SIZE * n):
            column = _eight(pixels, i, SIZE * n)
            for u in range(SIZE):
                down[u * SIZE * n + i] = _coefficient(u, column)
        for u in range(SIZE):
            source, target = down[u * SIZE * n :], pixels[u * SIZE * n :]
            for i in range(n):
                row = _eight(source, i, n)
                for v in range(SIZE):
                    target[v * n + i] = _coefficient(v, row)
        _band_powers(pixels, sums)
        for k in range(len(found)):
            out, own = found[k, start:], sums[k]
            for i in range(count):
                out[i] = own[i]


@kernel
def _gather(cells: Array, weights: Array, pitch: int, start: int, count: int, out: Array) -> None:
    for y in range(SIZE):
        for x in range(SIZE):
            at = start + y // STRIDE * pitch + x // STRIDE
            target = out[(y * SIZE + x) * _BATCH :]
            source, weight = cells[0, y % STRIDE, x % STRIDE, at:], weights[0, start:]
            for i in range(count):
                target[i] = weight[i] * source[i]
            for plane in range(1, len(weights)):
                source, weight = cells[plane, y % STRIDE, x % STRIDE, at:], weights[plane, start:]
                for i in range(count):
                    target[i] += weight[i] * source[i]


@kernel
def _band_powers(coefficients: Array, sums: Array) -> None:
    """In the order of `transformed`."""
    sums[:] = 0
    for k in range(1, SIZE * SIZE):
        total, values = sums[BAND[k]], coefficients[k * _BATCH :]
        share = np.float32(1 / BAND_SIZES[BAND[k]])
        for i in range(_BATCH):
            total[i] += share * values[i] * values[i]
    for band in range(BANDS):
        if _HALF[band] >= 0:
            total, values = sums[BANDS + 1 + _HALF[band]], sums[band]
            share = np.float32(BAND_SIZES[band] / HALF_SIZES[_HALF[band]])
            for i in range(_BATCH):
                total[i] += share * values[i]
    for i in range(_BATCH):
        sums[BANDS, i] = coefficients[i] * np.float32(1 / SIZE)
        sums[BANDS + 3, i] = coefficients[(SIZE * SIZE - 1) * _BATCH + i]


@kernel
def _eight(values: Array, i: int, step: int) -> tuple[np.float32, ...]:
    first = values[i], values[i + step], values[i + 2 * step], values[i + 3 * step]
    rest = values[i + 4 * step], values[i + 5 * step], values[i + 6 * step], values[i + 7 * step]
    return first + rest


@kernel
def _coefficient(k: int, values: tuple[np.float32, ...]) -> np.float32:
    a, b, c, d, e, f, g, h = values
    if k % 2:  # a DCT vector is even or odd
        e, f, g, h = -e, -f, -g, -h
    outer = _BASIS[k, 0] * (a + h) + _BASIS[k, 1] * (b + g)
    return outer + (_BASIS[k, 2] * (c + f) + _BASIS[k, 3] * (d + e))

"""The orthonormal DCT of every 8×8 block at a stride of 4, as its mean power in 24 bands.

A block is four cells of 4×4 pixels. Cells and blocks are numbered alike, along rows, with two void
ones after each row and two void rows above and below. Every loop then runs over one flat index, and
a neighbour needs no bounds check.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import for_kernel, inner, loop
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

MOST_PLANES = 5  # in a weighted sum

_SHARES, _HALF_SHARES = (1 / BAND_SIZES).astype(np.float32), (1 / HALF_SIZES).astype(np.float32)
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (np.cos(np.arange(1, 8) * np.pi / 16) / 2).astype(np.float32)
_1, _2, _3 = np.arange(1, 4, dtype=np.uintp)
_FARTHEST, _NAN = np.float32(1e8), np.float32(np.nan)
_BATCH = 512  # blocks that are transformed together, within the processor's cache
_ROW = _BATCH + 8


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


def cells_of(pixels: Array, nodata: float, values: Values) -> Array:
    """(4, 4, cells): the pixels in the units of `values`, sorted by their place in a cell."""
    pitch, rows = pitch_of(pixels), len(pixels) // STRIDE
    cells = np.empty((STRIDE, STRIDE, (rows + 5) * pitch + 1), np.float32)
    cells[..., : 2 * pitch + 2] = cells[..., (rows + 2) * pitch + 2 :] = np.nan
    terms = float(nodata), float(values.fill), values.centre, 1 / values.unit
    _fill_cells(for_kernel(pixels), *terms, np.empty(pixels.shape[1], np.float32), cells)
    return cells


def marks_of(cells: Array, pitch: int, values: Values) -> Marks:
    low, high = (np.float32(values.scaled(v)) for v in (values.low, values.high))
    sums = np.zeros((4, cells.shape[-1]), np.float32)
    marks = np.empty((4, cells.shape[-1] - pitch - 1), np.float32)
    _marks(cells, pitch, low, high, sums, marks)
    return Marks(*marks)


def transformed(planes: Sequence[Array], pitch: int, weights: Array | None = None) -> Blocks:
    """Of one plane's cells, or of each block's own weighted sum of several."""
    found = np.empty((BANDS + 4, planes[0].shape[-1] - pitch - 1), np.float32)
    down, sums = (np.zeros(rows * _ROW, np.float32) for rows in (SIZE * SIZE, BANDS + 1))
    if weights is None:
        _transform(planes[0], pitch, down, sums, found)
    else:
        unused = MOST_PLANES - len(planes)
        if unused:
            weights = np.pad(weights, ((0, unused), (0, 0)))
        _transform_sum(filled_up(planes), weights, pitch, down, sums, found)
    return Blocks(pitch, found[BANDS], found[:BANDS], *found[BANDS + 1 :])


def filled_up(planes: Sequence[Array]) -> tuple[Array, ...]:
    """Always as many, so that a kernel is compiled once."""
    return (*planes, *[planes[0]] * (MOST_PLANES - len(planes)))


def as_grid(numbers: Array, pitch: int) -> Array:
    """Without the void blocks."""
    return numbers[2 * pitch + 2 : 2 - 2 * pitch].reshape(-1, pitch)[:-1, :-2]


@loop
def _fill_cells(
    pixels: Array,
    nodata: float,
    fill: float,
    centre: float,
    scale: float,
    scaled: Array,
    cells: Array,
) -> None:
    across = len(scaled) // STRIDE
    for y in range(len(pixels) // STRIDE * STRIDE):
        row, start, own = pixels[y], (y // STRIDE + 2) * (across + 1) + 2, cells[y % STRIDE]
        for x in range(len(row)):
            v = np.float64(row[x])
            z = np.inf if (v == nodata) | (v == fill) else (v - centre) * scale
            scaled[x] = np.float32(z) if abs(np.float32(z)) < _FARTHEST else _NAN
        a, b, c, d = own[0, start:], own[1, start:], own[2, start:], own[3, start:]
        for j in range(across):
            k = np.uintp(STRIDE * j)  # unsigned, which spares the test for a negative index
            a[j], b[j], c[j], d[j] = scaled[k], scaled[k + _1], scaled[k + _2], scaled[k + _3]
        a[across] = b[across] = c[across] = d[across] = np.nan


@loop
def _marks(
    cells: Array, pitch: int, low: np.float32, high: np.float32, sums: Array, marks: Array
) -> None:
    at_low, at_high, repeated, equal = sums[0], sums[1], sums[2], sums[3]
    for y in range(STRIDE):
        w, x, u, v = cells[y, 0], cells[y, 1], cells[y, 2], cells[y, 3]
        for i in range(len(w)):
            a, b, c, d = w[i], x[i], u[i], v[i]
            at_low[i] += _count(a == low, b == low, c == low, d == low)
            at_high[i] += _count(a >= high, b >= high, c >= high, d >= high)
            p, q, r = a == b, b == c, c == d
            equal[i] += _count(p, q, r, False)
            repeated[i] += _count(p & (b != low), q & (b != low), r & (c != low), False)
    for k in range(4):
        out, w, x, u, v = marks[k], sums[k], sums[k, 1:], sums[k, pitch:], sums[k, pitch + 1 :]
        share = np.float32(1 / 64 if k < 2 else 1 / 48)  # of its pixels, or of the pairs in cells
        for i in range(len(out)):
            out[i] = (w[i] + x[i] + u[i] + v[i]) * share


@inner
def _count(a: bool, b: bool, c: bool, d: bool) -> np.float32:
    return np.float32(np.int32(a) + np.int32(b) + np.int32(c) + np.int32(d))


# The scratch arrays are flat and of a constant stride: the compiler then sees that their rows do not
# overlap, and vectorises. `down` has a row for each frequency down each of a block's columns.


@loop
def _transform(cells: Array, pitch: int, down: Array, sums: Array, found: Array) -> None:
    """A block's right half is the next one's left, so each column is transformed once."""
    for start in range(0, found.shape[1], _BATCH):
        count, below = min(_BATCH, found.shape[1] - start), start + pitch
        for x in range(STRIDE):
            a, b = cells[0, x, start:], cells[1, x, start:]
            c, d = cells[2, x, start:], cells[3, x, start:]
            e, f = cells[0, x, below:], cells[1, x, below:]
            g, h = cells[2, x, below:], cells[3, x, below:]
            out = down[x * _ROW :]
            for i in range(count + 1):
                _put(out, i, _dct(a[i], b[i], c[i], d[i], e[i], f[i], g[i], h[i]))
        _finish(down, down[1:], sums, found, start, count)


@loop
def _transform_sum(
    planes: tuple[Array, ...], weights: Array, pitch: int, down: Array, sums: Array, found: Array
) -> None:
    for start in range(0, found.shape[1], _BATCH):
        count = min(_BATCH, found.shape[1] - start)
        p, q, r = weights[0, start:], weights[1, start:], weights[2, start:]
        s, t = weights[3, start:], weights[4, start:]
        for x in range(SIZE):
            for y in range(SIZE):
                at = (
                    y % STRIDE,
                    x % STRIDE,
                    slice(start + y // STRIDE * pitch + x // STRIDE, None),
                )
                a, b, c, d, e = (
                    planes[0][at],
                    planes[1][at],
                    planes[2][at],
                    planes[3][at],
                    planes[4][at],
                )
                out = sums[y * _ROW :]
                for i in range(count):
                    out[i] = p[i] * a[i] + q[i] * b[i] + r[i] * c[i] + s[i] * d[i] + t[i] * e[i]
            out = down[x * _ROW :]
            for i in range(_BATCH):
                _put(out, i, _dct_of_rows(sums, sums[STRIDE * _ROW :], i))
        _finish(down, down[STRIDE * _ROW :], sums, found, start, count)


@inner
def _finish(left: Array, right: Array, sums: Array, found: Array, start: int, count: int) -> None:
    """Along the rows, and into `found` in the order of `transformed`."""
    level, coarse, fine, checker = (
        found[BANDS, start:],
        found[-3, start:],
        found[-2, start:],
        found[-1, start:],
    )
    for i in range(5 * 5 * _ROW):
        sums[i] = 0
    for u in range(SIZE):
        one, other, out = (
            left[u * SIZE * _ROW :],
            right[u * SIZE * _ROW :],
            sums[_GROUP[u] * 5 * _ROW :],
        )
        for i in range(_BATCH):
            a, b, c, d, e, f, g, h = _dct_of_rows(one, other, i)
            out[i] += a * a
            out[_ROW + i] += b * b
            out[2 * _ROW + i] += c * c + d * d
            out[3 * _ROW + i] += e * e + f * f
            out[4 * _ROW + i] += g * g + h * h
        if u == 0:
            for i in range(count):
                level[i] = _dct_of_rows(one, other, i)[0] * np.float32(1 / SIZE)
                coarse[i] = fine[i] = 0
        if u == SIZE - 1:
            for i in range(count):
                checker[i] = _dct_of_rows(one, other, i)[-1]
    for band in range(BANDS):
        out, own, share = found[band, start:], sums[(band + 1) * _ROW :], _SHARES[band]
        for i in range(count):
            out[i] = own[i] * share
        if _HALF[band] >= 0:
            out, share = fine if _HALF[band] else coarse, _HALF_SHARES[_HALF[band]]
            for i in range(count):
                out[i] += own[i] * share


@inner
def _put(down: Array, i: int, values: tuple[np.float32, ...]) -> None:
    n = SIZE * _ROW
    down[i], down[n + i], down[2 * n + i], down[3 * n + i] = values[:4]
    down[4 * n + i], down[5 * n + i], down[6 * n + i], down[7 * n + i] = values[4:]


@inner
def _dct_of_rows(first: Array, rest: Array, i: int) -> tuple[np.float32, ...]:
    a, b, c, d = first[i], first[_ROW + i], first[2 * _ROW + i], first[3 * _ROW + i]
    return _dct(a, b, c, d, rest[i], rest[_ROW + i], rest[2 * _ROW + i], rest[3 * _ROW + i])


@inner
def _dct(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> tuple[np.float32, ...]:
    """A DCT vector is even or odd, and so is each half of an even one. `_Ck` is cos(kπ/16) / 2."""
    p, q, r, s = a - h, b - g, c - f, d - e
    a, b, c, d = a + h, b + g, c + f, d + e
    outer, middle, t, u = a + d, b + c, a - d, b - c
    return (
        _C4 * (outer + middle),
        _C1 * p + _C3 * q + _C5 * r + _C7 * s,
        _C2 * t + _C6 * u,
        _C3 * p - _C7 * q - _C1 * r - _C5 * s,
        _C4 * (outer - middle),
        _C5 * p - _C1 * q + _C7 * r + _C3 * s,
        _C6 * t - _C2 * u,
        _C7 * p - _C5 * q + _C3 * r - _C1 * s,
    )

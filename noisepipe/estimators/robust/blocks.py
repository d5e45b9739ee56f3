"""The orthonormal DCT of every 8×8 block at a stride of 4.

Blocks are numbered along rows, with two void ones after each row and two void rows above and
below. Every loop then runs over one flat index, and a neighbour needs no bounds check.
"""

from typing import NamedTuple

import numpy as np

from noisepipe.estimators.compiled import for_kernel, kernel
from noisepipe.estimators.dct import dct_matrix
from noisepipe.estimators.robust.values import Values
from noisepipe.result import Array

SIZE, STRIDE = 8, 4
BATCH = 256  # blocks that are transformed together
_U, _V = np.divmod(np.arange(SIZE * SIZE), SIZE)
# Bands by u + v: 2-5, 6-7, 8-9, 10-11, 12-14. Stripes live in the first row and column: no band.
BAND = np.where((_U > 0) & (_V > 0), np.searchsorted([5, 7, 9, 11], _U + _V), -1)
BAND_SIZES = np.bincount(BAND[BAND >= 0]).astype(float)
# A block's marks count its pixels at the lowest value, at the highest, and equal to their left.
AT_LOW, AT_HIGH, REPEATED = 1, 1 << 8, 1 << 16

_BASIS = dct_matrix(SIZE).astype(np.float32)
_ROOM = BATCH + 16  # a batch needs one more column of cells than it has blocks
# In usual steps between neighbours, each about one σ. Smaller ones are left to `flatness`.
_IMPULSE = 10


class Blocks(NamedTuple):
    pitch: int  # blocks in a row, the void ones included
    level: Array  # NaN for a void block, or one with a missing pixel
    power: Array  # (batches, 64, BATCH)
    bands: Array  # (5, blocks)
    marks: Array
    impulses: float  # the share of pixels left out as hot or dead


def describe_blocks(pixels: Array, nodata: float, values: Values, drop_impulses: bool) -> Blocks:
    rows, pitch = pixels.shape[0] // STRIDE + 4, pixels.shape[1] // STRIDE + 1
    count = rows * pitch
    scaled = np.empty(pixels.shape, np.float32)
    marks = np.zeros(count + pitch + 1, np.int32)
    terms = np.array([nodata, values.low, values.high, values.centre, 1 / values.unit])
    _scale(for_kernel(pixels), terms, pitch, scaled, marks)
    cells = np.full((STRIDE, STRIDE, count + pitch + 1), np.nan, np.float32)
    impulses = _cells(scaled, np.float32(_IMPULSE if drop_impulses else np.inf), pitch, cells)
    blocks = Blocks(
        pitch,
        np.empty(count, np.float32),
        np.empty((-(-count // BATCH), SIZE * SIZE, BATCH), np.float32),
        np.zeros((len(BAND_SIZES), count), np.float32),
        marks[:count] + marks[1 : count + 1] + marks[pitch:-1] + marks[pitch + 1 :],
        impulses / pixels.size,
    )
    _transform(cells, pitch, blocks.level, blocks.power, blocks.bands)
    return blocks


def first_block(pitch: int) -> int:
    """The number of the block at the plane's origin."""
    return 2 * pitch + 2


@kernel
def _scale(pixels: Array, terms: Array, pitch: int, scaled: Array, marks: Array) -> None:
    nodata, low, high, centre, scale = terms[0], terms[1], terms[2], terms[3], terms[4]
    marked = np.zeros(pixels.shape[1], np.int32)
    for y in range(len(pixels)):
        row, out = pixels[y], scaled[y]
        for x in range(len(row)):
            v = np.float64(row[x])
            z = (v - centre) * scale
            out[x] = z if (abs(z) < 1e15) & (v != nodata) else np.nan
            marked[x] += AT_LOW * (v == low) + AT_HIGH * (v >= high)
        later, following = row[1:], marked[1:]
        for x in range(len(later)):
            following[x] += REPEATED * ((later[x] == row[x]) & (row[x] != low))
        if y % STRIDE == STRIDE - 1:
            cells = marks[(y // STRIDE + 2) * pitch + 2 :]
            for j in range(pitch - 1):
                cells[j] = marked[4 * j] + marked[4 * j + 1] + marked[4 * j + 2] + marked[4 * j + 3]
            marked[:] = 0


@kernel
def _cells(scaled: Array, least: np.float32, pitch: int, cells: Array) -> int:
    """Sort the pixels by their place in 4×4 cells; a block is four cells. A pixel becomes NaN if
    it stands out from its four neighbours by far more than they differ. Returns how many do."""
    impulses = 0
    row = np.empty(scaled.shape[1], np.float32)
    for y in range(len(scaled) // STRIDE * STRIDE):
        left = scaled[y]
        own, right, inner = left[1:], left[2:], row[1:]
        up, down = scaled[abs(y - 1), 1:], scaled[y + 1 if y + 1 < len(scaled) else y - 1, 1:]
        row[0], row[-1] = left[0], left[-1]
        for x in range(len(right)):
            top = max(max(left[x], right[x]), max(up[x], down[x]))
            bottom = min(min(left[x], right[x]), min(up[x], down[x]))
            jump = max(own[x] - top, bottom - own[x])
            lone = (jump > least) & (jump > np.float32(3) * (top - bottom))
            inner[x] = np.float32(np.nan) if lone else own[x]
            impulses += lone
        for phase in range(STRIDE):
            out, values = cells[y % STRIDE, phase, (y // STRIDE + 2) * pitch + 2 :], row[phase:]
            for j in range(pitch - 1):
                out[j] = values[STRIDE * j]
    return impulses


@kernel
def _transform(cells: Array, pitch: int, level: Array, power: Array, bands: Array) -> None:
    """Down the columns, then along the rows. The scratch arrays are flat and of a constant
    stride: the compiler then sees that their rows do not overlap, and vectorises."""
    down = np.empty(SIZE * STRIDE * _ROOM, np.float32)  # by u, phase and block
    for batch in range(len(power)):
        start = batch * BATCH
        count = min(BATCH, len(level) - start)
        for phase in range(STRIDE):
            a, b = cells[0, phase, start:], cells[1, phase, start:]
            c, d = cells[2, phase, start:], cells[3, phase, start:]
            e, f, g, h, out = a[pitch:], b[pitch:], c[pitch:], d[pitch:], down[phase * _ROOM :]
            for i in range(count + 1):
                pixels = a[i], b[i], c[i], d[i], e[i], f[i], g[i], h[i]
                for u in range(SIZE):
                    out[u * STRIDE * _ROOM + i] = _coefficient(u, pixels)
        for u in range(SIZE):
            row, out = down[u * STRIDE * _ROOM :], power[batch, u * SIZE :].ravel()
            for i in range(count):
                left = row[i], row[_ROOM + i], row[2 * _ROOM + i], row[3 * _ROOM + i]
                j = i + 1
                right = row[j], row[_ROOM + j], row[2 * _ROOM + j], row[3 * _ROOM + j]
                for v in range(SIZE):
                    coefficient = _coefficient(v, left + right)
                    out[v * BATCH + i] = coefficient * coefficient
        means = level[start:]
        for i in range(count):
            left = down[i], down[_ROOM + i], down[2 * _ROOM + i], down[3 * _ROOM + i]
            j = i + 1
            right = down[j], down[_ROOM + j], down[2 * _ROOM + j], down[3 * _ROOM + j]
            means[i] = _coefficient(0, left + right) / SIZE
        for k in range(SIZE * SIZE):
            if BAND[k] >= 0:
                total, values = bands[BAND[k], start:], power[batch, k]
                share = np.float32(1 / BAND_SIZES[BAND[k]])
                for i in range(count):
                    total[i] += share * values[i]


@kernel
def _coefficient(k: int, values: tuple[np.float32, ...]) -> np.float32:
    a, b, c, d, e, f, g, h = values
    if k % 2:  # a DCT vector is even or odd
        e, f, g, h = -e, -f, -g, -h
    outer = _BASIS[k, 0] * (a + h) + _BASIS[k, 1] * (b + g)
    return outer + (_BASIS[k, 2] * (c + f) + _BASIS[k, 3] * (d + e))

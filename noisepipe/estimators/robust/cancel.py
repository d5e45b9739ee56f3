"""Cancel the scene: for each block, the weights that best predict the plane from its siblings.

They are fitted on the twelve cells around the block, so the fit cannot absorb the block's own noise.
What is left is then the plane's noise, each sibling's times its weight, and some scene.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import inner, loop
from noisepipe.estimators.robust.blocks import STRIDE, filled_up

_LOW = 8  # the fit is to a cell's 3×3 lowest frequencies but the mean, where the scene stands out
_C1, _C3 = (np.cos(np.array([1, 3]) * np.pi / 8) / np.sqrt(2)).astype(np.float32)
_HALF = np.float32(0.5)
_RIDGE = np.float32(3e-6)  # above the rounding of float32 sums
_BATCH = 256
_ROW = _BATCH + 8


def low_frequencies(cells: Array) -> Array:
    """(batches, frequencies × cells)"""
    low = np.zeros((-(-cells.shape[-1] // _BATCH), _LOW * _ROW), np.float32)
    _low_frequencies(cells, np.zeros(3 * STRIDE * _ROW, np.float32), low)
    return low


def residual_weights(
    lows: Sequence[Array], count: int, pitch: int, noise: Array
) -> tuple[Array, Array]:
    """(planes, blocks), scaled so that the weighted sum is as noisy as the first plane; and the
    share of that noise which is the siblings'. `noise` is their variance over the plane's."""
    planes = len(lows)
    products = np.empty((planes * (planes + 1) // 2, len(lows[0]) * _BATCH), np.float32)
    _cell_products(filled_up(lows), planes, products)
    weights = np.zeros((planes, count), np.float32)
    weights[0] = 1
    sums, factors = np.zeros((2, planes, planes, _BATCH), np.float32)
    _regress(products, pitch, sums, factors, weights)
    own = 1 / (1 + noise.astype(np.float32) @ np.square(weights[1:]))
    weights *= np.sqrt(own)
    return weights, 1 - own


@loop
def _low_frequencies(cells: Array, down: Array, low: Array) -> None:
    n = _ROW
    for batch in range(len(low)):
        start, out = batch * _BATCH, low[batch]
        count = min(_BATCH, cells.shape[-1] - start)
        for x in range(STRIDE):
            a, b = cells[0, x, start:], cells[1, x, start:]
            c, d = cells[2, x, start:], cells[3, x, start:]
            own = down[x * n :]
            for i in range(count):
                own[i], own[4 * n + i], own[8 * n + i] = _lowest(a[i], b[i], c[i], d[i])
        for i in range(count):
            _, out[i], out[n + i] = _along(down, i)
            out[2 * n + i], out[3 * n + i], out[4 * n + i] = _along(down, 4 * n + i)
            out[5 * n + i], out[6 * n + i], out[7 * n + i] = _along(down, 8 * n + i)


@inner
def _along(rows: Array, i: int) -> tuple[Any, Any, Any]:
    return _lowest(rows[i], rows[_ROW + i], rows[2 * _ROW + i], rows[3 * _ROW + i])


@inner
def _lowest(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any]:
    """Of the DCT of four values."""
    outer, middle = a + d, b + c
    return _HALF * (outer + middle), _C1 * (a - d) + _C3 * (b - c), _HALF * (outer - middle)


@loop
def _cell_products(lows: tuple[Array, ...], planes: int, products: Array) -> None:
    """Each pair of planes' inner product in each cell, as the rows of a lower triangle. Zero where
    any pixel is missing."""
    for batch in range(len(lows[0])):
        start = batch * _BATCH
        for p in range(planes):
            for q in range(p + 1):
                a, b, out = lows[p][batch], lows[q][batch], products[p * (p + 1) // 2 + q, start:]
                for i in range(_BATCH):
                    total = np.float32(0)
                    for k in range(_LOW):
                        total += a[k * _ROW + i] * b[k * _ROW + i]
                    out[i] = total
        check = products[0, start:]  # the plane with itself, which the fit does not need
        for p in range(1, planes):
            out = products[p * (p + 3) // 2, start:]
            for i in range(_BATCH):
                check[i] += out[i]
        for k in range(1, len(products)):
            out = products[k, start:]
            for i in range(_BATCH):
                out[i] = out[i] if check[i] == check[i] else np.float32(0)


@loop
def _regress(products: Array, pitch: int, sums: Array, factors: Array, weights: Array) -> None:
    """Gaussian elimination from the last plane to the first, for a batch of blocks at once."""
    planes, stop = len(weights), weights.shape[1] - pitch - 1
    for start in range(pitch + 1, stop, _BATCH):
        count = min(_BATCH, stop - start)
        for p in range(1, planes):
            for q in range(p + 1):
                _ring(
                    products[p * (p + 1) // 2 + q, start - pitch - 1 :], pitch, sums[p, q, :count]
                )
            own = sums[p, p]
            for i in range(count):
                own[i] += _RIDGE * own[i] + np.float32(1e-12)
        for p in range(planes - 1, 0, -1):
            for q in range(p):
                factor, row, pivot = factors[p, q], sums[p, q], sums[p, p]
                for i in range(count):
                    factor[i] = row[i] / pivot[i]
                for r in range(q + 1):
                    _subtract(sums[q, r, :count], factor, sums[p, r])
        for p in range(1, planes):
            for q in range(p):
                _subtract(weights[p, start : start + count], factors[p, q], weights[q, start:])


@inner
def _ring(cells: Array, pitch: int, out: Array) -> None:
    """The border of 4×4 cells."""
    a, b, c, d = cells, cells[pitch:], cells[2 * pitch :], cells[3 * pitch :]
    for i in range(len(out)):
        top, bottom = a[i] + a[i + 1] + a[i + 2] + a[i + 3], d[i] + d[i + 1] + d[i + 2] + d[i + 3]
        out[i] = top + bottom + (b[i] + b[i + 3]) + (c[i] + c[i + 3])


@inner
def _subtract(total: Array, first: Array, second: Array) -> None:
    for i in range(len(total)):
        total[i] -= first[i] * second[i]

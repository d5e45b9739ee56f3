"""Cancel the scene: for each block, the weights that best predict the plane from its siblings.

They are fitted on the twelve cells around the block, so the fit cannot absorb the block's own noise.
What is left is then the plane's noise, each sibling's times its weight, and some scene.
"""

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.dct import dct_matrix
from noisepipe.estimators.robust.blocks import STRIDE

_BASIS = dct_matrix(STRIDE).astype(np.float32)
_LOW = 3  # the fit is to a cell's lowest frequencies, where the scene stands out from the noise
_RIDGE = np.float32(3e-6)  # above the rounding of float32 sums
_BATCH = 256


def residual_weights(cells: Array, pitch: int, noise: Array) -> tuple[Array, Array]:
    """(planes, blocks), scaled so that the weighted sum is as noisy as the first plane; and the
    share of that noise which is the siblings'. `noise` is their variance over the plane's."""
    weights = _regress(_cell_products(cells), pitch, len(cells))
    own = 1 / (1 + np.einsum("k,kb,kb->b", noise.astype(np.float32), weights[1:], weights[1:]))
    weights *= np.sqrt(own)
    return weights, 1 - own


@kernel
def _cell_products(cells: Array) -> Array:
    """Each pair of planes' inner product in each cell, as the rows of a lower triangle. Zero where
    any pixel is missing."""
    planes, n = len(cells), _BATCH
    products = np.zeros((planes * (planes + 1) // 2, cells.shape[-1]), np.float32)
    down = np.zeros((_LOW, STRIDE, n), np.float32)
    low = np.zeros((planes, _LOW * _LOW, n), np.float32)
    for start in range(0, cells.shape[-1], n):
        count = min(n, cells.shape[-1] - start)
        for p in range(planes):
            for u in range(_LOW):
                for x in range(STRIDE):
                    a, b = cells[p, 0, x, start:], cells[p, 1, x, start:]
                    c, d = cells[p, 2, x, start:], cells[p, 3, x, start:]
                    _combine(u, a, b, c, d, down[u, x, :count])
                for v in range(_LOW):
                    a, b, c, d = down[u, 0], down[u, 1], down[u, 2], down[u, 3]
                    _combine(v, a, b, c, d, low[p, u * _LOW + v])
            for q in range(p + 1):
                total = products[p * (p + 1) // 2 + q, start:]
                for k in range(1, _LOW * _LOW):
                    a, b = low[p, k], low[q, k]
                    for i in range(count):
                        total[i] += a[i] * b[i]
        check = np.zeros(count, np.float32)
        for p in range(planes):
            total = products[p * (p + 3) // 2, start:]
            for i in range(count):
                check[i] += total[i]
        for k in range(len(products)):
            total = products[k, start:]
            for i in range(count):
                total[i] = total[i] if check[i] == check[i] else np.float32(0)
    return products


@kernel
def _combine(k: int, a: Array, b: Array, c: Array, d: Array, out: Array) -> None:
    p, q, r, s = _BASIS[k, 0], _BASIS[k, 1], _BASIS[k, 2], _BASIS[k, 3]
    for i in range(len(out)):
        out[i] = (p * a[i] + s * d[i]) + (q * b[i] + r * c[i])


@kernel
def _regress(products: Array, pitch: int, planes: int) -> Array:
    """Gaussian elimination from the last plane to the first, for a batch of blocks at once."""
    weights = np.zeros((planes, products.shape[1] - pitch - 1), np.float32)
    weights[0] = 1
    sums = np.zeros((planes, planes, _BATCH), np.float32)
    factors = np.zeros((planes, planes, _BATCH), np.float32)
    stop = weights.shape[1] - pitch - 1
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
    return weights


@kernel
def _ring(cells: Array, pitch: int, out: Array) -> None:
    """The border of 4×4 cells."""
    a, b, c, d = cells, cells[pitch:], cells[2 * pitch :], cells[3 * pitch :]
    for i in range(len(out)):
        top, bottom = a[i] + a[i + 1] + a[i + 2] + a[i + 3], d[i] + d[i + 1] + d[i + 2] + d[i + 3]
        out[i] = top + bottom + (b[i] + b[i + 3]) + (c[i] + c[i + 3])


@kernel
def _subtract(total: Array, first: Array, second: Array) -> None:
    for i in range(len(total)):
        total[i] -= first[i] * second[i]

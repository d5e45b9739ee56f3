"""Whether rows, columns or regions differ in noise, as under several amplifiers."""

from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import inner, loop
from noisepipe.estimators.robust.blocks import STRIDE

_RUN = 16  # cells along a line, in two halves that take turns
_CAP = np.float32(30)  # rough variances: one ray must not decide
_MOST = 128  # rows of cells; more add nothing


def unevenness(cells: Array, weight: Array, pitch: int) -> tuple[float, float]:
    """The relative variance of the noise's variance between short lines of pixels, in the direction
    where it is larger, and its standard error. The two halves of a line share no pixel, so their
    covariance is free of chance scatter. `weight` is one over each cell's expected variance, or 0."""
    rows = len(weight) // pitch
    first = max(rows - _MOST, 0) // 2 * pitch
    count = min(rows, _MOST)
    across, down = detail = np.empty((2, STRIDE, count * pitch), np.float32)
    _detail(cells, weight, first, detail)
    along_rows = _covariance(across, weight[first:], count, pitch, pitch - 1, 1)
    return max(along_rows, _covariance(down, weight[first:], pitch, 1, count, pitch))


@loop
def _detail(cells: Array, weight: Array, first: int, found: Array) -> None:
    """(across and down, a cell's lines, cells): the weighted power of a third difference, which is
    blind to a bend of the scene."""
    w = weight[first:]
    for k in range(2 * STRIDE):
        y, out = k % STRIDE, found[k // STRIDE, k % STRIDE]
        if k < STRIDE:
            a, b = cells[y, 0, first:], cells[y, 1, first:]
            c, d = cells[y, 2, first:], cells[y, 3, first:]
        else:
            a, b = cells[0, y, first:], cells[1, y, first:]
            c, d = cells[2, y, first:], cells[3, y, first:]
        for i in range(len(out)):
            detail = (a[i] - d[i]) + np.float32(3) * (c[i] - b[i])
            power = min(detail * detail * w[i] * np.float32(0.05), _CAP)
            out[i] = power if w[i] > 0 else np.float32(0)


@loop
def _covariance(
    detail: Array, weight: Array, lines: int, apart: int, length: int, step: int
) -> tuple[float, float]:
    total = mean = product = squares = 0.0
    for line in range(lines):
        for start in range(0, length, _RUN):
            at, count = line * apart + start * step, min(_RUN, length - start)
            even = _half(detail, weight, at, 2 * step, (count + 1) // 2)
            odd = _half(detail, weight, at + step, 2 * step, count // 2)
            for y in range(STRIDE):
                both = even[y] * odd[y]
                total, product = total + even[-1] * odd[-1], product + both
                squares += both**2
                mean += (even[y] * odd[-1] + odd[y] * even[-1]) / 2
    if not mean > 0:
        return 0.0, 1.0
    return product * total / mean**2 - 1, 0.4 * np.sqrt(squares) * total / mean**2


@inner
def _half(detail: Array, weight: Array, at: int, step: int, count: int) -> tuple[Any, ...]:
    """The sum of each line's detail, and the count of cells."""
    a = b = c = d = cells = np.float32(0)
    for k in range(count):
        i = np.uintp(at + k * step)  # unsigned, which spares the test for a negative index
        a, b, c, d = a + detail[0, i], b + detail[1, i], c + detail[2, i], d + detail[3, i]
        cells += np.float32(weight[i] > 0)
    return a, b, c, d, cells

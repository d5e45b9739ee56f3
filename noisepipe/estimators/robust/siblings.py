"""Which siblings to use, how noisy each is beside the plane, and whether they share its noise.

All of it comes from two covariance matrices of the planes at a few thousand pixels: one of their
finest detail, where noise is strongest, and one of coarser detail, where the scene is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import for_kernel, kernel, summing_kernel

MOST = 4
_RUNS, _RUN = 192, 24  # short runs along rows
_SPREAD = np.arange(_RUNS)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1  # R2 sequence
_LEAST_SEEN = 0.5  # of the plane's runs, in which a sibling must be complete and not constant
_FEWEST_RUNS = 8
_STEPS = 8
_EXACT = 1e-9  # of the variance: the rounding of float32, with room to spare


class Kin(NamedTuple):
    chosen: list[int]
    noise: Array  # each chosen sibling's variance over the plane's, in stored values
    fine: Array  # the correlations of the plane and the chosen siblings
    coarse: Array


def kin_of(planes: Sequence[Array], nodata: Sequence[float], steps: Sequence[float]) -> Kin | None:
    """The plane comes first. None if no sibling is of use."""
    detail, power = np.zeros((len(planes), 2, _RUNS, _RUN)), np.zeros((len(planes), 2, _RUNS))
    for i, pixels in enumerate(planes):
        _detail(for_kernel(pixels), nodata[i], detail[i], power[i])
    varied = power[:, 0] > 0
    offered = np.flatnonzero((varied & varied[0]).sum(1) > _LEAST_SEEN * varied[0].sum())
    runs = np.flatnonzero((power[offered, 0] >= 0).all(0) & varied[0])
    if len(offered) < 2 or len(runs) < _FEWEST_RUNS:
        return None
    # Tyler's weights: each run counts alike, so the few with edges do not decide.
    power = power[offered, 1][:, runs]
    usual = np.sort(power)[:, len(runs) // 2] + 1e-3 / len(runs) * power.sum(1)
    weight = 1 / ((1 / usual) @ power)
    fine, coarse = _covariances(detail, offered, runs, weight / (weight.sum() * _RUN))
    order = _forward_selection(coarse, fine, np.square(steps)[offered] / 12)
    if len(order) < 2:
        return None
    (fine, scale), (coarse, _) = (_correlation(matrix, order) for matrix in (fine, coarse))
    noise = _unique_variances(np.linalg.inv(fine + _EXACT * np.eye(len(fine)))) * scale
    return Kin((offered[order[1:]] - 1).tolist(), noise[1:] / noise[0], fine, coarse)


@summing_kernel
def _covariances(detail: Array, planes: Array, runs: Array, weight: Array) -> Array:
    found = np.zeros((2, len(planes), len(planes)))
    for k in range(2):
        for p in range(len(planes)):
            for q in range(p + 1):
                first, second, total = detail[planes[p], k], detail[planes[q], k], 0.0
                for r in range(len(runs)):
                    product = 0.0
                    for i in range(_RUN):
                        product += first[runs[r], i] * second[runs[r], i]
                    total += weight[r] * product
                found[k, p, q] = found[k, q, p] = total
    return found


@kernel
def _correlation(covariance: Array, order: Array) -> tuple[Array, Array]:
    """And the variances."""
    correlation, variance = np.empty((len(order), len(order))), np.empty(len(order))
    for i, p in enumerate(order):
        variance[i] = covariance[p, p]
        for j, q in enumerate(order):
            correlation[i, j] = covariance[p, q] / np.sqrt(covariance[p, p] * covariance[q, q])
    return correlation, variance


@kernel
def _forward_selection(coarse: Array, fine: Array, rounding: Array) -> Array:
    """The plane, then in turn the sibling that predicts most of what is left of it. One that the
    others give to within rounding, or that would so give the plane, is a copy."""
    left, exact = coarse.copy(), fine.copy()
    least = np.empty(len(fine))
    for k in range(len(fine)):
        least[k] = max(_EXACT * fine[k, k], 1.25 * rounding[k] * (fine[k, k] > 4 * rounding[k]))
    _eliminate(exact, 0)
    order, count = np.zeros(MOST + 1, np.int64), 1
    while count <= MOST:
        best, gain = 0, -1.0
        for k in range(1, len(fine)):
            carried = (fine[0, k] / fine[0, 0]) ** 2 * least[0]  # the plane's rounding, in a copy
            if exact[k, k] > least[k] + carried and left[0, k] ** 2 / left[k, k] > gain:
                best, gain = k, left[0, k] ** 2 / left[k, k]
        if not best:
            break
        order[count], count = best, count + 1
        _eliminate(left, best)
        _eliminate(exact, best)
    return order[:count]


@kernel
def _eliminate(covariance: Array, known: int) -> None:
    """To the covariance given one of the planes."""
    column = covariance[known].copy()
    for i in range(len(column)):
        for j in range(len(column)):
            covariance[i, j] -= column[i] * column[j] / column[known]


@kernel
def _unique_variances(precision: Array) -> Array:
    """What the others leave of a plane is its own noise, and each of theirs times its weight
    squared. Richardson-Lucy steps solve that for all at once, keep them positive, and leave alone
    what the equations do not decide."""
    count = len(precision)
    mixing, noise = np.empty((count, count)), np.empty(count)
    for i in range(count):
        noise[i] = 1 / precision[i, i]
        for j in range(count):
            mixing[i, j] = precision[i, j] ** 2 / precision[i, i]
    for _ in range(_STEPS):
        explained = np.zeros(count)
        for i in range(count):
            for j in range(count):
                explained[i] += mixing[i, j] * noise[j]
        for j in range(count):
            wanted = total = 0.0
            for i in range(count):
                wanted, total = wanted + mixing[i, j] / explained[i], total + mixing[i, j]
            noise[j] *= wanted / total
    return noise


@kernel
def _detail(pixels: Array, nodata: float, found: Array, power: Array) -> None:
    """(2, runs, pixels): second differences along both axes, and first ones over two pixels. Both
    have unit gain for white noise, and are blind to stripes."""
    run = min(_RUN, pixels.shape[1] - 2)
    bend, rise = np.empty(_RUN + 2), np.empty(_RUN + 2)
    for r in range(_RUNS):
        y = int(_SPREAD[r, 0] * (pixels.shape[0] - 2))
        x = int(_SPREAD[r, 1] * (pixels.shape[1] - run - 1))
        above, row, below = pixels[y, x:], pixels[y + 1, x:], pixels[y + 2, x:]
        for i in range(run + 2):
            a, b, c = np.float64(above[i]), np.float64(row[i]), np.float64(below[i])
            missing = (a == nodata) | (b == nodata) | (c == nodata) | (not abs(a + b + c) < 1e100)
            bend[i], rise[i] = np.nan if missing else a - 2 * b + c, c - a
        fine, coarse, fine_power, coarse_power = found[0, r], found[1, r], 0.0, 0.0
        for i in range(run):
            fine[i] = (bend[i] - 2 * bend[i + 1] + bend[i + 2]) * (1 / 6)
            coarse[i] = (rise[i + 2] - rise[i]) * 0.5
            fine_power, coarse_power = fine_power + fine[i] ** 2, coarse_power + coarse[i] ** 2
        power[0, r], power[1, r] = fine_power, coarse_power

"""Which siblings to use, how noisy each is beside the plane, and whether they share its noise.

All of it comes from two covariance matrices of the planes at a few thousand pixels: one of their
finest detail, where noise is strongest, and one of coarser detail, where the scene is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import for_kernel, inner, loop, summing_loop
from noisepipe.estimators.robust.blocks import MOST_PLANES

MOST = MOST_PLANES - 1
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


class Detail(NamedTuple):
    """The finest, and the coarser."""

    values: Array  # (2, runs, pixels)
    power: Array  # (2, runs)


def detail_of(pixels: Array, nodata: float) -> Detail:
    found = Detail(np.zeros((2, _RUNS, _RUN)), np.zeros((2, _RUNS)))
    bend, rise = np.empty((2, _RUN + 2))
    _detail(for_kernel(pixels), float(nodata), bend, rise, *found)
    return found


def kin_of(planes: Sequence[Detail], steps: Sequence[float]) -> Kin | None:
    """The plane comes first. None if no sibling is of use."""
    detail, power = map(np.array, zip(*planes, strict=True))
    varied = power[:, 0] > 0
    offered = np.flatnonzero((varied & varied[0]).sum(1) > _LEAST_SEEN * varied[0].sum())
    runs = np.flatnonzero((power[offered, 0] >= 0).all(0) & varied[0])
    if len(offered) < 2 or len(runs) < _FEWEST_RUNS:
        return None
    # Tyler's weights: each run counts alike, so the few with edges do not decide.
    power = power[offered, 1][:, runs]
    usual = np.sort(power)[:, len(runs) // 2] + 1e-3 / len(runs) * power.sum(1)
    weight = 1 / ((1 / usual) @ power)
    both, order = np.empty((2, len(offered), len(offered))), np.zeros(MOST + 1, np.int64)
    _covariances(detail, offered, runs, weight / (weight.sum() * _RUN), both)
    fine, coarse = both.copy()
    order = order[: _forward_selection(fine, coarse, np.square(steps)[offered] / 12, order)]
    if len(order) < 2:
        return None
    both = both.take(order, 1).take(order, 2)
    scale = both.diagonal(0, 1, 2)
    fine, coarse = both / np.sqrt(scale[:, None] * scale[..., None])
    precision = np.linalg.inv(fine + _EXACT * np.eye(len(fine)))
    noise = 1 / precision.diagonal()
    _unique_variances(precision**2 * noise[:, None], np.empty(len(noise)), noise)
    noise *= scale[0]
    return Kin((offered[order[1:]] - 1).tolist(), noise[1:] / noise[0], fine, coarse)


@summing_loop
def _covariances(detail: Array, planes: Array, runs: Array, weight: Array, found: Array) -> None:
    for k in range(2):
        for p in range(len(planes)):
            for q in range(p + 1):
                total = 0.0
                for r in range(len(runs)):
                    first, second = detail[planes[p], k, runs[r]], detail[planes[q], k, runs[r]]
                    product = 0.0
                    for i in range(_RUN):
                        product += first[i] * second[i]
                    total += weight[r] * product
                found[k, p, q] = found[k, q, p] = total


@loop
def _forward_selection(fine: Array, coarse: Array, least: Array, order: Array) -> int:
    """The plane, then in turn the sibling that predicts most of what is left of it. One that the
    others give to within rounding, or that would so give the plane, is a copy. `least` comes as the
    variance of rounding. Returns how many there are."""
    for k in range(len(fine)):
        least[k] = max(_EXACT * fine[k, k], 1.25 * least[k] * (fine[k, k] > 4 * least[k]))
        if k:
            least[k] += (fine[0, k] / fine[0, 0]) ** 2 * least[0]  # the plane's rounding, in a copy
    best = np.int64(0)
    for count in range(1, MOST + 1):
        _eliminate(fine, best)
        best, gain = np.int64(0), -1.0
        for k in range(1, len(fine)):
            if fine[k, k] > least[k] and coarse[0, k] ** 2 / coarse[k, k] > gain:
                best, gain = np.int64(k), coarse[0, k] ** 2 / coarse[k, k]
        if not best:
            return count
        order[count] = best
        _eliminate(coarse, best)
    return MOST + 1


@inner
def _eliminate(covariance: Array, known: np.int64) -> None:
    """To the covariance given one of the planes."""
    own = covariance[known]
    for i in range(len(own)):
        for j in range(len(own) * (i != known)):
            covariance[i, j] -= own[i] * own[j] / own[known]
    for i in range(len(own)):
        own[i] = covariance[i, known] = 0


@loop
def _unique_variances(mixing: Array, explained: Array, noise: Array) -> None:
    """What the others leave of a plane is its own noise, and each of theirs times its weight
    squared. Richardson-Lucy steps solve that for all at once, keep them positive, and leave alone
    what the equations do not decide."""
    count = len(noise)
    for _ in range(_STEPS):
        for i in range(count):
            explained[i] = 0
            for j in range(count):
                explained[i] += mixing[i, j] * noise[j]
        for j in range(count):
            wanted = total = 0.0
            for i in range(count):
                wanted, total = wanted + mixing[i, j] / explained[i], total + mixing[i, j]
            noise[j] *= wanted / total


@loop
def _detail(
    pixels: Array, nodata: float, bend: Array, rise: Array, found: Array, power: Array
) -> None:
    """(2, runs, pixels): second differences along both axes, and first ones over two pixels. Both
    have unit gain for white noise, and are blind to stripes."""
    run = min(_RUN, pixels.shape[1] - 2)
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

"""Two consecutive frames: each pixel's level and variance, where nothing has moved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from noisepipe.result import Array

Model = Callable[[Array], Array]  # the variance at a level

_JUMP = 6  # σ: a blink or a ray
_MOTION = 4  # standard deviations of a neighbourhood's statistic; chance gives 1 in 16,000
_SIDE = 5
_FROZEN = 7


class Pair(NamedTuple):
    level: Array
    variance: Array  # half the squared difference
    still: Array


def around(values: Array, valid: Array, side: int) -> Array:
    """The mean of each pixel's valid neighbours, without itself."""
    values, weights = np.where(valid, values, np.float32(0)), valid.astype(np.float32)
    total, count = (
        ndimage.uniform_filter(v, side, mode="constant") * side**2 - v for v in (values, weights)
    )
    return np.where(count > 0.5, total / count, np.float32(np.nan))


def compare(first: Array, second: Array, model: Model | None) -> Pair:
    """Without a model nothing is rejected."""
    level, change = (first + second) / 2, second - first
    frozen = ndimage.maximum_filter(ndimage.minimum_filter(change == 0, _FROZEN), _FROZEN)
    level[frozen] = np.nan  # fill, or saturation
    valid = ~np.isnan(level)
    change = _without_gain(change, level, valid)
    if model is None:
        return Pair(level, change * change / 2, valid)
    sigma = np.sqrt(2 * model(level))
    still = valid & ~_moving(change / sigma, valid)
    change = _without_gain(change, level, still)  # again, now that what moves has no say
    return Pair(level, change * change / 2, still & (np.abs(change) < _JUMP * sigma))


def _without_gain(change: Array, level: Array, valid: Array) -> Array:
    """Bleaching and flicker scale the light: they make the change a linear function of level."""
    x, y = level[valid].astype(np.float64), change[valid].astype(np.float64)
    if len(x) < 3:
        return change
    x_mean, y_mean = x.mean(), y.mean()
    x -= x_mean
    slope = (x @ y) / (x @ x) if x.any() else 0.0
    return change - np.float32(slope) * (level - np.float32(x_mean)) - np.float32(y_mean)


def _moving(z: Array, valid: Array) -> Array:
    """Where the neighbours change together, or by too much, and a margin around there."""
    z = np.clip(z, -_JUMP, _JUMP)
    moving = np.zeros(z.shape, bool)
    # The cube root makes χ² nearly normal. Both spreads are measured: correlation widens them.
    for statistic, least, both in (
        (around(z, valid, _SIDE), 24**-0.5, True),
        (np.cbrt(around(z * z, valid, _SIDE)), (2 / 9 / 24) ** 0.5, False),
    ):
        sample = statistic[::3, ::3][valid[::3, ::3]]
        sample = sample[~np.isnan(sample)]
        if len(sample):
            low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75])
            limit = _MOTION * max((high - low) / 1.35, least)
            moving |= np.abs(statistic) > limit if both else statistic > max(middle, 1) + limit
    return ndimage.maximum_filter(moving, _SIDE + 2)

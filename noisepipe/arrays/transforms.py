"""Maps from stored values to ones whose noise has σ = 1, and their inverses for denoised values."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.photons import poisson_terms, read_variance

_PHOTONS = np.linspace(0, 14, 281) ** 2  # beyond them the inverse is its asymptote
_ASYMPTOTE = -1 / 8
_TABLE = 2000  # points
_MOST_BEYOND = 2  # the factor by which σ may go on rising or falling beyond its curve


class Anscombe(NamedTuple):
    """The generalised Anscombe transform, and its exact unbiased inverse (Mäkitalo and Foi, 2013)."""

    a: float
    b: float
    black_level: float | None

    def forward(self, values: Array) -> Array:
        a, b, _ = self
        if a == 0:
            return values / math.sqrt(b)
        return 2 / a * np.sqrt(np.maximum(a * values + b + 3 / 8 * a * a, 0))

    def inverse(self, values: Array) -> Array:
        a, b, black_level = self
        if a == 0:
            return values * math.sqrt(b)
        correction: Any = _ASYMPTOTE
        if a > 0 and (read := read_variance(a, b, black_level)) < _PHOTONS[-1]:
            values = np.maximum(values, 0)
            correction = np.interp(values, *_corrections(read), right=_ASYMPTOTE)
        return a * (values * values / 4 + correction) - b / a


@lru_cache(64)
def _corrections(read: float) -> tuple[Array, Array]:
    """The transform's expected value D at each mean, and what D²/4 lacks of mean + read."""
    steps = np.linspace(-6, 6, 1201)
    weights = np.exp(-(steps**2) / 2)
    counts = np.arange(poisson_terms(_PHOTONS[-1])[0][-1] + 1)
    inside = counts[:, None] + math.sqrt(read) * steps + 3 / 8 + read
    by_count = 2 * np.sqrt(np.maximum(inside, 0)) @ weights / weights.sum()
    expected = np.array([by_count[k] @ chances for k, chances in map(poisson_terms, _PHOTONS)])
    return expected, _PHOTONS + read - expected**2 / 4


class AlongCurve(NamedTuple):
    """The integral of 1/σ over the level, for a noise curve of any shape."""

    level: Array
    stabilised: Array
    expected: Array  # of a noisy value: less by half the slope of σ, to second order

    @classmethod
    def of(cls, level: Array, sigma: Array) -> "AlongCurve":
        beyond = np.ptp(level) + 5 * sigma.max()
        places = np.linspace(0, len(level) + 1, _TABLE)
        knots = np.concatenate([[level[0] - beyond], level, [level[-1] + beyond]])
        grid = np.interp(places, np.arange(len(knots)), knots)
        variance = np.interp(grid, level, sigma**2)
        for side, end, inner in ((grid < level[0], 0, 2), (grid > level[-1], -1, -3)):
            rise = (sigma[end] - sigma[inner]) / (level[end] - level[inner])
            ratio = 1 + rise * (grid[side] - level[end]) / sigma[end]
            variance[side] *= ratio.clip(1 / _MOST_BEYOND, _MOST_BEYOND) ** 2
        spread = np.sqrt(variance)
        total = np.append(0, np.cumsum(np.diff(grid) * 2 / (spread[1:] + spread[:-1])))
        pair = (_followed(grid + side * spread, grid, total) for side in (-1, 1))
        return cls(grid, total, np.maximum.accumulate((next(pair) + next(pair)) / 2))

    def forward(self, values: Array) -> Array:
        return _followed(values, self.level, self.stabilised)

    def inverse(self, values: Array) -> Array:
        return _followed(values, self.expected, self.level)


def _followed(values: Array, x: Array, y: Array) -> Array:
    """Through the table, and straight on at its ends. A mask is kept."""
    low, high = (y[1] - y[0]) / (x[1] - x[0]), (y[-1] - y[-2]) / (x[-1] - x[-2])
    beyond = low * np.minimum(values - x[0], 0) + high * np.maximum(values - x[-1], 0)
    return beyond + np.interp(values, x, y)

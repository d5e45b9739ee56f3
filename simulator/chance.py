"""Draws that the other modules share."""

from functools import cache

import numpy as np

_POOL = 1 << 24


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def happens(rng, chance):
    return rng.random() < chance


def one_of(rng, chances):
    """A key of `chances`, as often as its value says."""
    weights = np.array(list(chances.values()), float)
    return list(chances)[rng.choice(len(weights), p=weights / weights.sum())]


@cache
def _pool():
    return np.random.default_rng(0).standard_normal(_POOL, np.float32)


def normal(rng, shape):
    """Some stretch of one long draw, as drawing anew would take a third of the time."""
    size = int(np.prod(shape))
    if size > _POOL // 4:
        return rng.standard_normal(shape, np.float32)
    start = rng.integers(_POOL - size)
    return _pool()[start : start + size].reshape(shape)

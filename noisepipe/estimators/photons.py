"""The Poisson-Gaussian distribution, in photons."""

import numpy as np
from scipy.special import gammaln, xlogy

from noisepipe.common.result import Array


def read_variance(a: float, b: float, black_level: float | None) -> float:
    """In photons². a and b alone do not separate read noise from a pedestal: without the black
    level, all the variance is taken for shot noise."""
    return 0.0 if black_level is None else max(b + a * black_level, 0) / a**2


def poisson_terms(mean: float) -> tuple[Array, Array]:
    """The counts that matter, and their probabilities."""
    reach = 6 * np.sqrt(mean) + 6
    counts = np.arange(max(int(mean - reach), 0), int(mean + reach) + 1)
    chances = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    return counts, chances / chances.sum()

"""Noise with known parameters."""

from typing import Any

import numpy as np

from noisepipe.common.errors import UsageError
from noisepipe.common.result import Array


def add_noise(
    image: Any, a: float, b: float, black_level: float | None = None, seed: Any = None
) -> Array:
    """A float64 copy of a clean image, with noise of variance a·x + b.

    The noise is Poisson in (x - black_level)/a photons, plus Gaussian read noise of variance
    b + a·black_level. The black level defaults to 0, or to -b/a where b is negative. `seed` is
    anything that `numpy.random.default_rng` takes.
    """
    if black_level is None:
        black_level = max(-b / a, 0) if a > 0 else 0
    read_variance = b + a * black_level
    if a < 0 or read_variance < -1e-9 * abs(b):
        raise UsageError(
            f"a = {a:g} and b = {b:g} give a negative variance at level {black_level:g}"
        )
    rng = np.random.default_rng(seed)
    values = np.asarray(image, np.float64)
    if a > 0:
        photons = np.nan_to_num(np.maximum(values - black_level, 0) / a, posinf=0)
        values = values + a * (rng.poisson(photons) - photons)
    return values + rng.normal(0, np.sqrt(max(read_variance, 0)), values.shape)

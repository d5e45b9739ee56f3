"""The generalised Anscombe transform, and its exact unbiased inverse (Mäkitalo and Foi, 2013)."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from noisepipe.common.errors import UsageError
from noisepipe.common.result import Array
from noisepipe.estimators.photons import poisson_terms, read_variance

_PHOTONS = np.linspace(0, 14, 281) ** 2  # beyond them the inverse is its asymptote
_ASYMPTOTE = -1 / 8


def stabilize(image: Any, estimate: Any) -> Any:
    """Transform an image so that its noise is close to Gaussian with σ = 1.

    `image` is a NumPy, Dask or xarray array; the result is one of the same kind, in float64, and
    lazy if the image is. `estimate` is a result of `noisepipe.estimate`, or a catalog row as a
    mapping, a pandas Series or a named tuple.
    """
    a, b, _ = _parameters(estimate)
    return _elementwise(partial(_forward, a, b), image)


def unstabilize(image: Any, estimate: Any, black_level: float | None = None) -> Any:
    """Take a stabilised and then denoised image back to stored values, without bias.

    The inverse is for expected values: on an image that still has its noise, it is too high by
    up to a/4. Below five photons it needs the black level, by default the estimate's. Where that
    is unknown, all the noise is taken for shot noise.
    """
    a, b, stated = _parameters(estimate)
    return _elementwise(
        partial(_inverse, a, b, stated if black_level is None else black_level), image
    )


def _parameters(estimate: Any) -> tuple[float, float, float | None]:
    if hasattr(estimate, "to_pylist") or hasattr(estimate, "itertuples"):
        if len(estimate) != 1:
            raise UsageError(f"give one row of the catalog, not {len(estimate)}")
        estimate = estimate.to_pylist()[0] if hasattr(estimate, "to_pylist") else estimate.iloc[0]

    def field(name: str) -> Any:
        value = (
            estimate.get(name) if isinstance(estimate, Mapping) else getattr(estimate, name, None)
        )
        return None if value is None or value != value else value

    a, b, black = field("a"), field("b"), field("black_level")
    if a is None or b is None or not (math.isfinite(a + b) and (a > 0 or b > 0)):
        raise UsageError(f"the estimate has no usable a and b. {field('message') or ''}".strip())
    return float(a), float(b), None if black is None else float(black)


def _elementwise(function: Callable[[Array], Array], image: Any) -> Any:
    if hasattr(image, "dims"):
        return image.copy(data=_elementwise(function, image.data), deep=False).drop_encoding()
    if hasattr(image, "dask"):
        return image.astype(np.float64).map_blocks(function, dtype=np.float64)
    return function(np.asanyarray(image, np.float64))


def _forward(a: float, b: float, values: Array) -> Array:
    if a == 0:
        return values / math.sqrt(b)
    return 2 / a * np.sqrt(np.maximum(a * values + b + 3 / 8 * a * a, 0))


def _inverse(a: float, b: float, black_level: float | None, values: Array) -> Array:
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

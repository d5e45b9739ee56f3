"""`noisepipe.stabilize` and `unstabilize`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from noisepipe.arrays.noise_model import WITHIN, NoiseModel
from noisepipe.common.errors import UsageError
from noisepipe.common.result import Array

_LOOKED_AT = 1 << 16  # pixels, to learn an image's levels
_RARE = 0.005  # of them may lie beyond those


def stabilize(image: Any, estimate: Any, *, physical: bool | None = None) -> Any:
    """Transform an image so that its noise is close to Gaussian with σ = 1.

    `image` is a NumPy, Dask or xarray array; the result is one of the same kind, in float64, and
    lazy if the image is. `estimate` is a result of `noisepipe.estimate`, or a row of `noise` or
    `profiles` as a mapping, a pandas Series or a named tuple. Where a·x + b does not fit, its curve
    is followed.

    Where the row has a scale, `physical` says whether the image holds stored value · scale + offset.
    By default its values tell. A warning gives the reason wherever σ may miss 1 by more than 5%.
    """
    model = NoiseModel(estimate)
    to_stored = partial(_stored, model, physical)
    pixels = image.data if hasattr(image, "dims") else image
    levels: Any = (None, None)
    if not hasattr(pixels, "dask") and len(sample := _sample(pixels, model)):
        to_stored = partial(
            _stored, model, _is_physical(model, sample) if physical is None else physical
        )
        levels = _levels(to_stored(sample), model)
    if doubts := list(model.doubts(*levels)):
        warnings.warn(f"σ may miss 1 by over {WITHIN:.0%}: {'; '.join(doubts)}.", stacklevel=2)
    forward = model.transform().forward
    return _elementwise(lambda values: forward(to_stored(values)), image)


def unstabilize(
    image: Any, estimate: Any, black_level: float | None = None, *, physical: bool = False
) -> Any:
    """Take a stabilised and then denoised image back to stored values, or else `physical` ones.

    The inverse is unbiased for expected values: on an image that still has its noise, it is too high
    by up to a/4. Below five photons it needs the black level, by default the estimate's. Where that
    is unknown, all the noise is taken for shot noise.
    """
    model = NoiseModel(estimate)
    inverse = model.transform(black_level).inverse
    scale, offset = _scaling(model) if physical else (1, 0)
    return _elementwise(lambda values: inverse(values) * scale + offset, image)


def _scaling(model: NoiseModel) -> tuple[float, float]:
    scale, offset = model.number("scale"), model.number("offset")
    if scale is None and offset is None:
        raise UsageError("the estimate has no scale, so it knows no physical values")
    return scale or 1, offset or 0


def _stored(model: NoiseModel, physical: bool | None, values: Array) -> Array:
    """With None, each chunk of a lazy image tells for itself."""
    if not (_is_physical(model, _sample(values, model)) if physical is None else physical):
        return values
    scale, offset = _scaling(model)
    return (values - offset) / scale


def _sample(pixels: Any, model: NoiseModel) -> Array:
    flat = np.ravel(pixels)
    values = np.ma.compressed(flat[:: flat.size // _LOOKED_AT | 1]).astype(np.float64)
    return values[np.isfinite(values) & (values != model.number("nodata"))]


def _is_physical(model: NoiseModel, sample: Array) -> bool:
    """The reading under which the image lies nearer to the levels that were measured. Where both
    fit, stored values are whole numbers."""
    has_scale = model.number("scale") not in (None, 1) or model.number("offset")
    if not (has_scale and model.levels and len(sample)):
        return False
    (scale, offset), (first, last) = _scaling(model), model.levels
    sigma = model.sigma_at(last)

    def misfit(values: Array) -> float:
        """In e-folds: of the distance from those levels, and of a scatter too small to hold noise."""
        outside = max(first - np.median(values), np.median(values) - last, 0)
        scatter = np.std(values) or sigma
        return np.log1p(outside / (last - first + sigma)) + max(np.log(sigma / 10 / scatter), 0)

    as_stored, as_physical = misfit(sample), misfit((sample - offset) / scale)
    if abs(as_stored - as_physical) > 1:
        return as_physical < as_stored
    stored = (sample - offset) / scale
    return bool(np.any(sample % 1) and np.allclose(stored, stored.round(), 0, 0.05))


def _levels(sample: Array, model: NoiseModel) -> tuple[float, float]:
    """Without what noise adds at the ends."""
    low, middle, high = np.quantile(sample, (_RARE, 0.5, 1 - _RARE)).tolist()
    return min(low + 2 * model.sigma_at(low), middle), max(high - 2 * model.sigma_at(high), middle)


def _elementwise(function: Callable[[Array], Array], image: Any) -> Any:
    if hasattr(image, "dims"):
        return image.copy(data=_elementwise(function, image.data), deep=False).drop_encoding()
    if hasattr(image, "dask"):
        return image.astype(np.float64).map_blocks(function, dtype=np.float64)
    return function(np.asanyarray(image, np.float64))

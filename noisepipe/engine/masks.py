"""Masked arrays."""

import numpy as np

from noisepipe.common.result import Array


def unmasked(pixels: Array) -> Array:
    """A plain array. Masked pixels become NaN, which every method leaves out."""
    if not np.ma.is_masked(pixels):
        return np.asarray(pixels)
    return np.ma.filled(pixels.astype(np.promote_types(pixels.dtype, np.float32)), np.nan)

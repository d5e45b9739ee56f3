"""A plane in memory: every pass is one tile."""

from collections.abc import Callable

import numpy as np

from noisepipe.estimators.plane import Limits, S, Tile
from noisepipe.result import Array


def unmasked(pixels: Array) -> Array:
    """A plain array. Masked pixels become NaN, which every method leaves out."""
    if not np.ma.is_masked(pixels):
        return np.asarray(pixels)
    return np.ma.filled(pixels.astype(np.promote_types(pixels.dtype, np.float32)), np.nan)


class WholePlane:
    def __init__(self, pixels: Array, limits: Limits) -> None:
        self.shape: tuple[int, ...] = pixels.shape
        self.dtype: np.dtype[np.generic] = pixels.dtype
        self.limits = limits
        self._tile = Tile(unmasked(pixels), (0, 0), *map(range, pixels.shape[-2:]))

    def reduce(self, summarise: Callable[[Tile], S], merge: Callable[[S, S], S], halo: int) -> S:
        return summarise(self._tile)

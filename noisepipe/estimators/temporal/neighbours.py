"""Statistics of a pixel's neighbours, in one frame or in each of a stack."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from noisepipe.common.result import Array

_FAR = 8  # pixels: beyond the reach of blur and resampling


def box_mean(values: Array, side: int) -> Array:
    return np.asarray(ndimage.uniform_filter(values, side, mode="constant", axes=(-2, -1)))


def block_sums(values: Array, height: int, width: int) -> Array:
    for axis, side in ((-1, width), (-2, height)):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis)
    return values


def cell_sums(values: Array, cells: int) -> Array:
    """Over a grid with at most so many cells along each side."""
    return block_sums(values, *(-(-length // cells) for length in values.shape[-2:]))


def around(values: Array) -> Array:
    """The mean of the eight neighbours that are not NaN. A pixel with none stands for itself."""
    present = values == values
    total, count = (
        _ring_sum(v) for v in (np.where(present, values, np.float32(0)), present.astype(np.float32))
    )
    return np.where(count > 0, total / count, values)


def _ring_sum(values: Array) -> Array:
    """By shifts, as a running sum would carry a wild value's rounding along the row."""
    beside = np.zeros_like(values)
    beside[..., 1:] = values[..., :-1]
    beside[..., :-1] += values[..., 1:]
    row = beside + values
    beside[..., 1:, :] += row[..., :-1, :]
    beside[..., :-1, :] += row[..., 1:, :]
    return beside


def grown(mask: Array, reach: int) -> Array:
    """True within `reach` pixels of a true one."""
    if not mask.any():
        return mask
    for _ in range(2):
        source, mask = mask, mask.copy(order="K")
        for by in range(1, reach + 1):
            mask[..., by:] |= source[..., :-by]
            mask[..., :-by] |= source[..., by:]
        mask = mask.swapaxes(-1, -2)
    return mask


class Correlations(NamedTuple):
    """Of the noise in pixels that lie one apart, and then `_FAR` apart."""

    down: float = 0
    across: float = 0
    far_down: float = 0
    far_across: float = 0
    far_aslant: float = 0

    @classmethod
    def of(cls, z: Array, kept: Array, far: bool = True) -> "Correlations":
        """For `z` that is zero where it is not kept."""
        power = np.square(z).sum(dtype=float) / np.count_nonzero(kept)
        offsets = ((1, 0), (0, 1), (_FAR, 0), (0, _FAR), (_FAR, _FAR))[: 5 if far else 2]
        return cls(*(float(np.nan_to_num(_covariance(z, kept, *by) / power)) for by in offsets))

    @property
    def crowding(self) -> float:
        """How many neighbours' squares count as one, where correlation falls geometrically."""
        squares = [min(rho * rho, 0.9) for rho in self[:2]]
        return math.prod((1 + square) / (1 - square) for square in squares)


def _covariance(z: Array, kept: Array, y: int, x: int) -> np.float64:
    height, width = z.shape[-2:]
    here, there = np.s_[..., y:, x:], np.s_[..., : max(height - y, 0), : max(width - x, 0)]
    return np.float64((z[here] * z[there]).sum()) / np.count_nonzero(kept[here] & kept[there])


def steepness(first: Array, second: Array) -> Array:
    """The scene's squared slope. As a product of two frames' slopes, it gains nothing by noise."""
    found = np.zeros_like(first)
    for one, other, out in ((first, second, found), (first.mT, second.mT, found.mT)):
        product = (one[..., 2:] - one[..., :-2]) * (other[..., 2:] - other[..., :-2])
        out[..., 1:-1] += np.where(product == product, product / 4, np.float32(0))
    return found

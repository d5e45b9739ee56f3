"""A colour sensor's 2×2 pattern in a plane that does not declare it."""

import math

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.robust.blocks import BAND_SIZES, HALF_SIZES, OVERLAP, Blocks

# As shares of the last coefficient's power. That is a quarter of the highest band, so the first
# adds 1% to σ there. From the second, what leaks into other coefficients does as much.
FAINT, STRONG = 0.08, 0.6
_GAP = 8


def chequer_share(blocks: Blocks) -> float:
    """Less four standard errors. The pattern keeps its sign from block to block, where noise and
    texture do not."""
    apart = 2 * blocks.pitch + 2
    pairs = blocks.checker[apart:] * blocks.checker[:-apart]
    same, opposite = np.count_nonzero(pairs > 0), np.count_nonzero(pairs < 0)
    count = max(int(same + opposite), 1)
    agreement = (same - opposite) / count - 4 * math.sqrt(OVERLAP / count)
    return math.sin(math.pi / 2 * max(agreement, 0))  # the arcsine law


def without_chequer(blocks: Blocks) -> Blocks:
    """The other three coefficients stand for the highest band."""
    change = (blocks.bands[-1] - blocks.checker**2) / 3
    blocks.bands[-1] += change
    return blocks._replace(fine=blocks.fine + change * np.float32(BAND_SIZES[-1] / HALF_SIZES[1]))


def sites_apart(pixels: Array) -> Array:
    """Each site's pixels as one quarter, with NaN between them."""
    height, width = (n // 2 for n in pixels.shape)
    down, across = (-(-n // _GAP) * _GAP + _GAP for n in (height, width))
    apart = np.full((2, down, 2, across), np.nan, np.result_type(np.float32, pixels.dtype))
    for y, x in np.ndindex(2, 2):
        apart[y, :height, x, :width] = pixels[y::2, x::2][:height, :width]
    return apart.reshape(2 * down, 2 * across)

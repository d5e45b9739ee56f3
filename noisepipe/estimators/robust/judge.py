"""Whom to believe: the plane alone, or what its siblings leave of it?

What the planes have in common may be scene or fixed pattern, which should go, or noise that they
share, which should stay. Fixed pattern is alike between every pair of frames, where a running mean
fades with their distance; scene is patchy and coloured, where noise is even. A small network, fitted
like the first, turns those signs into the probability that the residual is right.
"""

from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import loop
from noisepipe.estimators.robust.blocks import ACROSS, BAND_SIZES, DOWN, INNER
from noisepipe.estimators.robust.features import CELLS, Features
from noisepipe.estimators.robust.network import Posterior, Weights, layer, linear
from noisepipe.estimators.robust.siblings import MOST, Kin
from noisepipe.estimators.robust.tiers import TIERS

_RINGS = np.array([INNER & (np.clip(DOWN + ACROSS, 3, 7) == k) for k in range(3, 8)]) * BAND_SIZES
_RINGS = np.kron(np.eye(TIERS)[[1, 3]], _RINGS / _RINGS.sum(1, keepdims=True)).T
_ABOUT_THE_TIERS = slice(CELLS + 8, CELLS + 40)


def signs(kin: Kin, features: Features, found: Posterior, shares: Array) -> Array:
    """`features` and `found` hold the plane alone, then the residual. `shares` weighs their bins."""
    variance = found.median + np.log(features.floor)
    change, widths = variance[1] - variance[0], found.below + found.above
    spectra = np.log(features.power @ _RINGS) - found.median[..., None]
    plain = np.array([kin.fine, kin.coarse])
    partial = -np.linalg.inv(plain + 1e-9 * np.eye(len(kin.fine)))
    pairs = np.empty((4, 6))
    _pairs(np.concatenate([plain, partial]), pairs)
    numbers = [
        np.arcsinh([5 * change @ shares, 5 * (change / widths[0]) @ shares, 10 * np.ptp(change)]),
        np.log([*found.below, *found.above]) @ shares / 1.5 + 2,
        np.arcsinh(3 * shares @ spectra).ravel(),
        (shares @ features.numbers[..., _ABOUT_THE_TIERS]).ravel(),
        np.arcsinh(4 * pairs).ravel(),
        np.log([kin.noise.min(), kin.noise.max()]),
        np.arange(MOST) == len(kin.chosen) - 1,
    ]
    return np.concatenate(numbers, dtype=np.float32)


def odds_of_residual(xp: Any, weights: Weights, numbers: Any) -> Any:
    """Their logarithm."""
    hidden = layer(xp, weights, "weigh", layer(xp, weights, "signs", numbers))
    return linear(weights, "verdict", hidden)[..., 0]


@loop
def _pairs(matrices: Array, found: Array) -> None:
    """Of each one's correlations, as Fisher's z: the greatest and the least with the plane, and the
    greatest, least, mean and scatter of all."""
    count = matrices.shape[1]
    for k in range(len(matrices)):
        matrix = matrices[k]
        high, low, total, squares = -np.inf, np.inf, 0.0, 0.0
        for i in range(count - 1):
            for j in range(i + 1, count):
                r = matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j])
                z = np.arctanh(min(max(r, -0.9999), 0.9999))
                high, low, total, squares = max(high, z), min(low, z), total + z, squares + z * z
            if i == 0:
                found[k, 0], found[k, 1] = high, low
        mean = total / (count * (count - 1) / 2)
        found[k, 2], found[k, 3], found[k, 4] = high, low, mean
        found[k, 5] = np.sqrt(max(squares / (count * (count - 1) / 2) - mean * mean, 0))

"""A plane's tiers as numbers that depend on neither the scale nor the offset of its values."""

import math
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import inner, loop
from noisepipe.estimators.robust.blocks import ACROSS, BAND_SIZES, BANDS, DOWN
from noisepipe.estimators.robust.tiers import ALL, TIERS, Tiers

CELLS = TIERS * BANDS  # the first features of a bin: its spectrum in each tier
_PER_TIER, _PER_BIN = 8, 12
COUNT = CELLS + _PER_TIER * TIERS + _PER_BIN
_SWAPPED = (5 * ACROSS + DOWN - 1 + BANDS * np.arange(TIERS)[:, None]).ravel()
TRANSPOSED = np.append(_SWAPPED, np.arange(CELLS, COUNT))  # the features' order, for that plane
_TOP = np.where(DOWN + ACROSS >= 7, BAND_SIZES, 0) / BAND_SIZES[DOWN + ACROSS >= 7].sum()
_MOST_BLOCKS = 2500  # in a bin of the largest planes that the model was fitted on


class Features(NamedTuple):
    """For each level bin."""

    numbers: Array
    power: Array  # in each tier and band, over `floor`
    floor: Array  # the power at the highest frequencies of the flatter blocks
    place: Array  # the level, in spans of all bins from their middle


def features_of(tiers: Tiers, level: Array, uneven: tuple[float, float]) -> Features:
    """`level` is where the bins' noise is wanted."""
    count = len(level)
    found = Features(
        *(np.zeros(n, np.float32) for n in ((count, COUNT), (count, CELLS), count, count))
    )
    arrays = (tiers.level, tiers.power, tiers.others, tiers.count, tiers.rough, tiers.roughness)
    _fill(level.copy(), *arrays, tiers.scatter, tiers.outliers, tiers.step, *found)
    found.numbers[:, -1] = math.asinh(30 * max(uneven[0] - 2 * uneven[1], 0))
    # Finely resolved near 1, where a per cent matters, and compressed far from it
    found.numbers[:, :CELLS] = np.arcsinh(4 * np.log(found.power)) / 1.5
    return found


@loop
def _fill(
    reference: Array,
    level: Array,
    power: Array,
    others: Array,
    count: Array,
    rough: Array,
    roughness: Array,
    scatter: Array,
    outliers: Array,
    step: float,
    numbers: Array,
    ratios: Array,
    floor: Array,
    place: Array,
) -> None:
    bins, blocks = len(level), 0.0
    middle = usual = 0.0
    low, high = np.inf, -np.inf
    for j in range(bins):
        # No less than a share of the rough variance: where counts are sparse, a tier may be empty.
        top = 0.0
        for band in range(BANDS):
            top += _TOP[band] * power[j, 2, band]
        floor[j] = max(top, 1e-3 * rough[j, 2])
        blocks, middle = blocks + count[j, ALL], middle + count[j, ALL] * reference[j]
        usual += count[j, ALL] * np.log(floor[j])
        low, high = min(low, reference[j]), max(high, reference[j])
    middle, usual, span = middle / blocks, usual / blocks, max(high - low, 1e-6)
    below = 0.0
    for j in range(bins):
        sigma, place[j] = np.sqrt(floor[j]), (reference[j] - middle) / span
        for t in range(TIERS):
            # A tier lies at a slightly other level than its bin: move it along the rough curve.
            moved = rough[j, 2] / rough[j, t] / floor[j]
            for band in range(BANDS):
                ratios[j, t * BANDS + band] = min(max(power[j, t, band] * moved, 1e-3), 1e7)
            own = numbers[j, CELLS + _PER_TIER * t :]
            own[0] = _soft(4 * np.log(max(roughness[j, t] * moved, 1e-3))) / 1.5
            own[1] = _soft(20 * np.log(rough[j, t] / rough[j, 2]))
            own[2] = _soft(100 * (level[j, t] - reference[j]) / span)
            own[3] = np.log(max(scatter[j, t, 0], 0) + 0.03) + 2
            own[4] = np.log(max(scatter[j, t, 1], 0) + 0.03) + 2
            own[5] = 3 / np.sqrt(count[j, t])
            if others.shape[2] > 2:  # the siblings' share of the noise, and how much they cancelled
                own[6] = 3 * others[j, t, 2]
                k = 3 + t % 2
                left = 0.0
                for band in range(BANDS):
                    if DOWN[band] and ACROSS[band] and (DOWN[band] + ACROSS[band] > 5) == t % 2:
                        left += BAND_SIZES[band] * power[j, t, band] / (25 - t % 2)
                own[7] = _soft(3 * np.log(max(others[j, t, k], 1e-12) / max(left, 1e-12))) / 1.5
        own = numbers[j, CELLS + _PER_TIER * TIERS :]
        own[0] = np.log(min(count[j, ALL], _MOST_BLOCKS)) / 1.5 - 3.5
        own[1] = _soft(50 * others[j, 2, 0]) / 2
        own[2] = _soft(10 * others[j, 2, 1])
        own[3] = _soft(50 * outliers[j])
        own[4] = _soft(3 * step / sigma)
        own[5] = _soft(2 * (np.log(floor[j]) - usual))
        own[6] = 3 * place[j]
        own[7] = _soft((reference[j] - low) / sigma) / 2 - 1.5
        own[8] = _soft(span / np.exp(usual / 2)) / 2 - 2
        own[9] = 3 * (below + count[j, ALL] / 2) / blocks - 1.5
        own[10] = others.shape[2] > 2
        below += count[j, ALL]


@inner
def _soft(value: float) -> float:
    """Linear near 0 and logarithmic far from it, up to what the fit has met."""
    return min(max(np.arcsinh(value), -9), 9)

"""The mean spectrum of each level bin, in tiers from its flattest blocks to all of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.robust.blocks import BANDS, Blocks
from noisepipe.estimators.robust.ground import Ground, around

SHARES = np.array([0.04, 0.15, 0.4, 0.75])  # of a bin's blocks in the first tiers, by roughness
# Then one of all blocks, and one of those whose surroundings are whitest, however loud they are
ALL, WHITEST, TIERS = range(len(SHARES), len(SHARES) + 3)
_WHITEST = np.array([0.4])
_TERMS = 8  # sums that come before the bands'
_FEWEST = 4  # blocks in the first tier
# For Gaussian noise these make the limit 2.9 times the mean power, which chance passes in 4 blocks
# of a million. Impulses in over 30% of the blocks, or 0.55% of the pixels, raise it beyond reach.
_BULK, _REACH = np.array([0.2, 0.7]), 2.3
_EMPTY = 1e-9  # a power in the histogram's lowest bins
_VETO = 2.5  # times the neighbours' coarse power: by chance in 1 block of 10,000

# A number's histogram bin is read off its float32 bits: 16 bins an octave, from 2^-32 to 2^32.
_SHIFT, _BINS = 19, 1024
_FIRST = (127 - 32) << 4
_EDGES = ((np.arange(_BINS + 1, dtype=np.int32) + _FIRST) << _SHIFT).view(np.float32).astype(float)


class Tiers(NamedTuple):
    """Unless noted, the shape is (bins, tiers), and a mean weighs
    each block by one over the rough variance at its level."""

    level: Array
    power: Array  # (bins, tiers, bands)
    others: Array  # (bins, tiers, further numbers that were given for each block)
    count: Array  # type: ignore[assignment]  # hides tuple.count
    rough: Array
    roughness: Array  # the surroundings' coarse power
    scatter: Array  # (bins, tiers, 2): the relative variance of the blocks' coarse and fine power
    outliers: Array  # (bins): the share of blocks left out
    impulses: int
    step: float  # between stored values
    tier: Array  # each block's first; -1 if it is not counted
    white: Array  # one over its rough variance if it is among the whitest, else 0

    @property
    def reference(self) -> Array:
        """Each bin's level, at which its noise is given."""
        return self.level[:, 2]


def tiers_of(blocks: Blocks, ground: Ground, others: Sequence[Array], step: float) -> Tiers:
    bins = np.where(blocks.level == blocks.level, ground.bins, np.int32(-1))
    count = int(ground.bins.max()) + 1
    scale = _rough_variance(blocks.fine, ground.guide, bins, count)
    weight = 1 / scale
    coarse, fine = blocks.coarse * weight, blocks.fine * weight
    kept, outliers = _without_outliers(fine, bins, count)
    voting = bins >= 0
    impulses = _silence_impulses(coarse, fine, kept != bins, blocks.pitch, voting)
    # Means of roots, so that one edge does not decide
    near = (around(np.sqrt(power), voting, blocks.pitch) for power in (coarse, fine))
    roughness, colour = _surroundings(coarse, fine, *near)
    tier = _ranked(roughness, kept, _quantiles(roughness, kept, count, SHARES))
    coloured = _ranked(colour, kept, _quantiles(colour, kept, count, _WHITEST))
    columns = np.array([blocks.level, roughness, coarse, fine, *others])
    found = _means(_sums(columns, blocks.bands, scale, kept, tier, coloured, count), len(others))
    return Tiers(*found, outliers, impulses, step, tier, np.where(coloured, np.float32(0), weight))


@kernel
def _without_outliers(fine: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """Blocks far beyond the tail that the bulk of their bin predicts. So the limit follows the
    noise's own scatter, which is wide for pulses, few photons or unequal pixels."""
    bulk, limit = _quantiles(fine, bins, count, _BULK), np.full(count, np.inf)
    for j in range(count):
        if bulk[j, 0] > _EMPTY:  # else many blocks are empty, and the impulses are the noise
            limit[j] = bulk[j, 1] * (bulk[j, 1] / bulk[j, 0]) ** _REACH
    kept, beyond, total = bins.copy(), np.zeros(count), np.zeros(count)
    for i in range(len(bins)):
        if bins[i] >= 0:
            total[bins[i]] += 1
            if fine[i] > limit[bins[i]]:
                kept[i] = -1
                beyond[bins[i]] += 1
    for j in range(count):
        beyond[j] /= max(total[j], 1)
    return kept, beyond


@kernel
def _surroundings(coarse: Array, fine: Array, near: Array, near_fine: Array) -> tuple[Array, Array]:
    """The neighbours' coarse power, and that over their fine power. A block's own counts only
    beyond what noise could give it."""
    roughness, colour = np.empty(len(near), np.float32), np.empty(len(near), np.float32)
    veto, zero, one, least = np.float32(_VETO), np.float32(0), np.float32(1), np.float32(_EMPTY)
    for i in range(len(near)):
        usual, usual_fine = near[i] * near[i], near_fine[i] * near_fine[i] + least
        beyond = max(coarse[i] - veto * usual * max(fine[i] / usual_fine, one), zero)
        roughness[i] = usual + beyond if usual == usual else veto * coarse[i]
        colour[i] = roughness[i] / (usual_fine if usual == usual else fine[i] + least)
    return roughness, colour


@kernel
def _rough_variance(fine: Array, guide: Array, bins: Array, count: int) -> Array:
    """Through each bin's low quantile of the fine power, or its mean where many blocks are empty."""
    sums = np.zeros((count, 3))
    for i in range(len(bins)):
        if bins[i] >= 0:
            sums[bins[i], 0] += 1
            sums[bins[i], 1] += guide[i]
            sums[bins[i], 2] += fine[i]
    low = _quantiles(fine, bins, count, np.array([0.2]))
    level, variance = np.empty(count, np.float32), np.empty(count, np.float32)
    for j in range(count):
        sums[j, 0] = max(sums[j, 0], 1)
        level[j] = sums[j, 1] / sums[j, 0]
        variance[j] = low[j, 0] if low[j, 0] > _EMPTY else max(sums[j, 2] / sums[j, 0], _EMPTY)
    slopes = np.zeros(count + 1, np.float32)  # below each bin's level, and above the last's
    for j in range(count + 1 if count > 1 else 0):
        k = min(max(j, 1), count - 1)
        slopes[j] = (variance[k] - variance[k - 1]) / max(level[k] - level[k - 1], 1e-9)
    scale, two = np.ones(len(bins), np.float32), np.float32(2)
    for i in range(len(bins)):
        j = bins[i]
        if j >= 0:
            found = variance[j] + slopes[j + (guide[i] > level[j])] * (guide[i] - level[j])
            # Within a factor of 2, as the next bin may be all texture
            scale[i] = min(max(found, variance[j] / two), two * variance[j])
    return scale


@kernel
def _silence_impulses(coarse: Array, fine: Array, outlier: Array, pitch: int, voting: Array) -> int:
    """An outlier with a white spectrum is a hot or dead pixel, and no sign of texture: the blocks
    that hold it do not judge their neighbours. Returns how many there are."""
    impulses = 0
    for i in range(len(fine)):
        if outlier[i] and 2 * fine[i] > coarse[i]:
            is_peak = True
            for row in (i - pitch, i, i + pitch):
                for j in (row - 1, row, row + 1):
                    is_peak &= not fine[j] > fine[i]
            if is_peak:
                impulses += 1
                for row in (i - pitch, i, i + pitch):
                    voting[row - 1 : row + 2] = False
    return impulses


@kernel
def _quantiles(numbers: Array, bins: Array, count: int, shares: Array) -> Array:
    """(bins, shares), each with a few blocks below it."""
    histograms, bits = np.zeros((count, _BINS), np.int32), numbers.view(np.int32)
    totals, lowest = np.zeros(count, np.int64), _BINS
    for i in range(len(bins)):
        if bins[i] >= 0:
            k = min(max((bits[i] >> _SHIFT) - _FIRST, 0), _BINS - 1)
            histograms[bins[i], k] += 1
            totals[bins[i]] += 1
            lowest = min(lowest, k)
    found = np.full((count, len(shares)), np.inf)
    for j in range(count):
        k, below = lowest, 0
        for s in range(len(shares)):
            wanted = max(shares[s] * totals[j], _FEWEST - 0.5)
            while k < _BINS and below + histograms[j, k] <= wanted:
                k, below = k + 1, below + histograms[j, k]
            if k < _BINS:
                within = (wanted - below) / histograms[j, k] if below else 1.0
                found[j, s] = _EDGES[k] + (_EDGES[k + 1] - _EDGES[k]) * within
    return found


@kernel
def _ranked(numbers: Array, bins: Array, cuts: Array) -> Array:
    rank = np.full(len(bins), -1, np.int32)
    for i in range(len(bins)):
        if bins[i] >= 0:
            found = 0
            for k in range(cuts.shape[1]):
                found += numbers[i] > cuts[bins[i], k]
            rank[i] = found
    return rank


@kernel
def _sums(
    columns: Array,
    bands: Array,
    scale: Array,
    bins: Array,
    tier: Array,
    coloured: Array,
    count: int,
) -> Array:
    """(bins, each block's first tier, whether it is coloured, terms), weighted by 1 / scale."""
    others = len(columns) - 4
    width = _TERMS + BANDS + others
    sums = np.zeros(count * (TIERS - 1) * 2 * width)
    for i in range(len(bins)):
        if bins[i] >= 0:
            at = np.uintp(((bins[i] * (TIERS - 1) + tier[i]) * 2 + coloured[i]) * width)
            w, coarse, fine = np.float32(1) / scale[i], columns[2, i], columns[3, i]
            first = np.float32(1), w, w * columns[0, i], columns[1, i]
            terms = (*first, coarse, fine, coarse * coarse, fine * fine)
            for k in range(_TERMS):
                sums[at + np.uintp(k)] += terms[k]
            for k in range(BANDS):
                sums[at + np.uintp(_TERMS + k)] += w * bands[k, i]
            for k in range(others):
                sums[at + np.uintp(_TERMS + BANDS + k)] += w * columns[4 + k, i]
    return sums.reshape(count, TIERS - 1, 2, width)


@kernel
def _means(sums: Array, more: int) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The first fields of `Tiers`."""
    shape = (len(sums), TIERS)
    level, count, rough, roughness = (
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
    )
    power, others, scatter = (
        np.empty((*shape, BANDS)),
        np.empty((*shape, more)),
        np.empty((*shape, 2)),
    )
    for j in range(len(sums)):
        total = np.zeros(sums.shape[-1])
        for t in range(TIERS):
            for k in range(len(total)):
                if t < TIERS - 1:
                    total[k] += sums[j, t, 0, k] + sums[j, t, 1, k]
                else:
                    total[k] = 0
                    for first in range(TIERS - 1):
                        total[k] += sums[j, first, 0, k]
            count[j, t], rough[j, t] = total[0], total[0] / total[1]
            level[j, t], roughness[j, t] = total[2] / total[1], total[3] / total[1]
            for k in range(2):
                scatter[j, t, k] = total[0] * total[6 + k] / (total[4 + k] ** 2 + _EMPTY) - 1
            for k in range(BANDS):
                power[j, t, k] = total[_TERMS + k] / total[1]
            for k in range(more):
                others[j, t, k] = total[_TERMS + BANDS + k] / total[1]
    return level, power, others, count, rough, roughness, scatter

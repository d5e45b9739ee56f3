"""The mean spectrum of each level bin, in tiers from its flattest blocks to all of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import loop
from noisepipe.estimators.robust.blocks import BANDS, Blocks
from noisepipe.estimators.robust.ground import Ground, around

SHARES = np.array([0.04, 0.15, 0.4, 0.75])  # of a bin's blocks in the first tiers, by roughness
# Then one of all blocks, and one of those whose surroundings are whitest, however loud they are
ALL, WHITEST, TIERS = range(len(SHARES), len(SHARES) + 3)
_WHITEST = np.array([0.4])
# Which of the sums, by first tier and by whether they are coloured, each tier holds
_MEMBERS = np.vstack([np.tri(TIERS - 1).repeat(2, 1), np.tile([1, 0], TIERS - 1)])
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
    weight = _weights(blocks.fine, ground.guide, bins, count)
    columns = np.empty((4 + len(others), len(bins)), np.float32)
    columns[0], columns[4:] = blocks.level, others
    roughness, coarse, fine = columns[1:4]
    np.multiply(blocks.coarse, weight, coarse)
    np.multiply(blocks.fine, weight, fine)
    kept, outliers = _without_outliers(fine, bins, count)
    voting = bins >= 0
    impulses = _silence_impulses(coarse, fine, (kept != bins).nonzero()[0], blocks.pitch, voting)
    # Means of roots, so that one edge does not decide
    near, near_fine = (around(np.sqrt(power), voting, blocks.pitch) for power in (coarse, fine))
    colour = np.empty_like(fine)
    _surroundings(coarse, fine, near, near_fine, roughness, colour)
    tier = _ranked(roughness, kept, _quantiles(roughness, kept, count, SHARES)[0])
    coloured = _ranked(colour, kept, _quantiles(colour, kept, count, _WHITEST)[0])
    sums = np.zeros((count, TIERS - 1, 2, _TERMS + BANDS + len(others)))
    _add_up(columns, blocks.bands, weight, kept, tier, coloured, sums.ravel())
    return Tiers(*_means(sums), outliers, impulses, step, tier, weight * (coloured == 0))


def _without_outliers(fine: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """Blocks far beyond the tail that the bulk of their bin predicts. So the limit follows the
    noise's own scatter, which is wide for pulses, few photons or unequal pixels."""
    bulk, totals = _quantiles(fine, bins, count, _BULK)
    kept, beyond = bins.copy(), np.zeros(count)
    _leave_out(fine, bulk, kept, beyond)
    return kept, beyond / np.maximum(totals, 1)


@loop
def _leave_out(fine: Array, bulk: Array, bins: Array, beyond: Array) -> None:
    for j in range(len(bulk)):
        low, high = bulk[j, 0], bulk[j, 1]
        # Where many blocks are empty, the impulses are the noise.
        bulk[j, 0] = high * (high / low) ** _REACH if low > _EMPTY else np.inf
    for i in range(len(bins)):
        if bins[i] >= 0 and fine[i] > bulk[bins[i], 0]:
            beyond[bins[i]] += 1
            bins[i] = -1


@loop
def _surroundings(
    coarse: Array, fine: Array, near: Array, near_fine: Array, roughness: Array, colour: Array
) -> None:
    """The neighbours' coarse power, and that over their fine power. A block's own counts only
    beyond what noise could give it."""
    veto, zero, one, least = np.float32(_VETO), np.float32(0), np.float32(1), np.float32(_EMPTY)
    for i in range(len(near)):
        usual, usual_fine = near[i] * near[i], near_fine[i] * near_fine[i] + least
        beyond = max(coarse[i] - veto * usual * max(fine[i] / usual_fine, one), zero)
        roughness[i] = usual + beyond if usual == usual else veto * coarse[i]
        colour[i] = roughness[i] / (usual_fine if usual == usual else fine[i] + least)


def _weights(fine: Array, guide: Array, bins: Array, count: int) -> Array:
    """One over the rough variance. That goes through each bin's low quantile of the fine power, or
    its mean where many blocks are empty."""
    scale = np.ones(len(bins), np.float32)
    level, variance, slopes = np.zeros((3, count + 1), np.float32)
    low, totals = _quantiles(fine, bins, count, _BULK[:1])
    _rough_variance(
        fine, guide, bins, low, totals, np.zeros((count, 2)), level, variance, slopes, scale
    )
    return np.reciprocal(scale, scale)


@loop
def _rough_variance(
    fine: Array,
    guide: Array,
    bins: Array,
    low: Array,
    totals: Array,
    sums: Array,
    level: Array,
    variance: Array,
    slopes: Array,  # below each bin's level, and above the last's
    scale: Array,
) -> None:
    count, two = len(sums), np.float32(2)
    for i in range(len(bins)):
        if bins[i] >= 0:
            sums[np.uintp(bins[i]), 0] += guide[i]
            sums[np.uintp(bins[i]), 1] += fine[i]
    for j in range(count):
        level[j], mean = sums[j, 0] / max(totals[j], 1), sums[j, 1] / max(totals[j], 1)
        variance[j] = low[j, 0] if low[j, 0] > _EMPTY else max(mean, _EMPTY)
    for j in range(count + 1 if count > 1 else 0):
        k = min(max(j, 1), count - 1)
        slopes[j] = (variance[k] - variance[k - 1]) / max(level[k] - level[k - 1], 1e-9)
    for i in range(len(bins)):
        if bins[i] >= 0:
            own = np.uintp(bins[i])
            apart, usual = guide[i] - level[own], variance[own]
            found = usual + slopes[own + np.uintp(apart > 0)] * apart
            # Within a factor of 2, as the next bin may be all texture
            scale[i] = min(max(found, usual / two), two * usual)


@loop
def _silence_impulses(
    coarse: Array, fine: Array, outliers: Array, pitch: int, voting: Array
) -> int:
    """An outlier with a white spectrum is a hot or dead pixel, and no sign of texture: the blocks
    that hold it do not judge their neighbours. Returns how many there are."""
    impulses = 0
    for i in outliers:
        is_peak = 2 * fine[i] > coarse[i]
        for k in range(9):
            is_peak &= not fine[i + (k // 3 - 1) * pitch + k % 3 - 1] > fine[i]
        impulses += is_peak
        for k in range(9 * is_peak):
            voting[i + (k // 3 - 1) * pitch + k % 3 - 1] = False
    return impulses


def _quantiles(numbers: Array, bins: Array, count: int, shares: Array) -> tuple[Array, Array]:
    """(bins, shares), each with a few blocks below it; and the bins' counts."""
    found, totals = np.empty((count, len(shares))), np.empty(count, np.int64)
    histograms = np.zeros((count, _BINS), np.int32)
    _read_off(numbers.view(np.int32), bins, shares, histograms, found, totals)
    return found, totals


@loop
def _read_off(
    bits: Array, bins: Array, shares: Array, histograms: Array, found: Array, totals: Array
) -> None:
    lowest = _BINS
    for i in range(len(bins)):
        if bins[i] >= 0:
            k = min(max((bits[i] >> _SHIFT) - _FIRST, 0), _BINS - 1)
            histograms[np.uintp(bins[i]), np.uintp(k)] += 1
            lowest = min(lowest, k)
    for j in range(len(found)):
        counts, total = histograms[j], 0
        for k in range(_BINS):
            total += counts[k]
        k, below, totals[j] = lowest, 0, total
        for s in range(len(shares)):
            wanted, found[j, s] = max(shares[s] * total, _FEWEST - 0.5), np.inf
            while k < _BINS and below + counts[k] <= wanted:
                k, below = k + 1, below + counts[k]
            if k < _BINS:
                within = (wanted - below) / counts[k] if below else 1.0
                found[j, s] = _EDGES[k] + (_EDGES[k + 1] - _EDGES[k]) * within


def _ranked(numbers: Array, bins: Array, cuts: Array) -> Array:
    rank = np.empty_like(bins)
    _rank(numbers, bins, cuts, rank)
    return rank


@loop
def _rank(numbers: Array, bins: Array, cuts: Array, rank: Array) -> None:
    for i in range(len(bins)):
        found = -1
        if bins[i] >= 0:
            found = 0
            for k in range(cuts.shape[1]):
                found += numbers[i] > cuts[np.uintp(bins[i]), k]
        rank[i] = found


@loop
def _add_up(
    columns: Array,
    bands: Array,
    weight: Array,
    bins: Array,
    tier: Array,
    coloured: Array,
    sums: Array,
) -> None:
    """`sums` is (bins, each block's first tier, whether it is coloured, terms), but flat."""
    others = len(columns) - 4
    width = _TERMS + BANDS + others
    for i in range(len(bins)):
        if bins[i] >= 0:
            at = np.uintp(((bins[i] * (TIERS - 1) + tier[i]) * 2 + coloured[i]) * width)
            w, coarse, fine = weight[i], columns[2, i], columns[3, i]
            first = np.float32(1), w, w * columns[0, i], columns[1, i]
            terms = (*first, coarse, fine, coarse * coarse, fine * fine)
            for k in range(_TERMS):
                sums[at + np.uintp(k)] += terms[k]
            for k in range(BANDS):
                sums[at + np.uintp(_TERMS + k)] += w * bands[k, i]
            for k in range(others):
                sums[at + np.uintp(_TERMS + BANDS + k)] += w * columns[4 + k, i]


def _means(sums: Array) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The first fields of `Tiers`."""
    totals = _MEMBERS @ sums.reshape(len(sums), -1, sums.shape[-1])
    means, count = totals / totals[..., 1:2], totals[..., :1]
    scatter = count * totals[..., 6:8] / (totals[..., 4:6] ** 2 + _EMPTY) - 1
    power, others = means[..., _TERMS : _TERMS + BANDS], means[..., _TERMS + BANDS :]
    return means[..., 2], power, others, count[..., 0], means[..., 0], means[..., 3], scatter

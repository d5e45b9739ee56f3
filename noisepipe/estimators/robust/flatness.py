"""Which blocks to trust, and by how much.

A block is judged by its eight neighbours that do not overlap it, and a little by its own lowest
band. The bands that measure the noise have no part in that, so choosing does not bias them.
"""

from typing import NamedTuple

import numpy as np

from noisepipe.estimators.bins import spread_cuts
from noisepipe.estimators.compiled import kernel, summing_kernel
from noisepipe.estimators.robust.blocks import AT_HIGH, BAND_SIZES, BATCH, REPEATED, Blocks
from noisepipe.estimators.robust.fits import OVERLAP
from noisepipe.result import Array

LEVEL_BINS = 16
FEWEST = 12  # blocks in a level bin
# Columns of the sums for each level bin. All but the first two are weighted.
BLOCKS, WEIGHT_SQUARED, WEIGHT, LEVEL, LEVEL_SQUARED, AT_FLOOR, REPEATS, FIRST_BAND = range(8)

# Pure noise scatters the judgement by 12%: its 10% quantile times 1.25 is just above its mean.
_FLAT_QUANTILE, _FLAT_MARGIN, _FADE = 0.1, 1.25, 0.25
_BIN_QUANTILE = 0.05  # a level with no flat block still gives its flattest
_OWN_SAY = 2  # as much as two neighbours
_MOST_EXCESS = 30  # one cosmic ray must not count as a whole textured neighbourhood
_TEXTURED_FROM = 1.3
_DARK_SHARE = 0.1  # weights stop growing where the variance is below this share of the typical

# A ratio's histogram bin is read off its float32 bits: 16 bins an octave, from 2^-16 to 2^16.
_SHIFT, _BINS = 19, 512
_FIRST = (127 - 16) << 4
_EDGES = ((np.arange(_BINS + 1, dtype=np.int32) + _FIRST) << _SHIFT).view(np.float32).astype(float)
_SUBSAMPLE = 400


class Flatness(NamedTuple):
    sums: Array  # (level bins, columns)
    weight: Array  # for each block, from 0 to 1
    flat: Array  # weights over the model's variance, for the spectrum of the flattest blocks
    textured: Array  # the same for the next flattest, whose excess is texture's spectrum
    totals: Array  # for each of those two: the sum of its weights, and of their squares
    unevenness: float  # of the flattest quarter of the blocks; pure noise gives 1.2


def level_bins(blocks: Blocks, usable: Array) -> tuple[Array, Array]:
    """Each block's bin, and rows of the bins' level, rough variance and blocks."""
    levels = blocks.level[usable]
    picks = np.sort(levels[:: max(len(levels) // _SUBSAMPLE, 1) | 1])
    return _bin_levels(blocks.level, blocks.bands, usable, picks, spread_cuts(picks, LEVEL_BINS))


def weigh(blocks: Blocks, usable: Array, bins: Array, variance: Array, typical: float) -> Flatness:
    return Flatness(
        *_weigh(*blocks[:2], blocks.bands, blocks.marks, usable, bins, variance, typical)
    )


@kernel
def bin_means(sums: Array) -> tuple[Array, Array, Array]:
    """The level bins that have enough blocks, as how many independent ones those count, and their
    sums over their weight."""
    filled, counts, means = np.empty(len(sums), np.int64), np.empty(len(sums)), sums.copy()
    n = 0
    for j in range(len(sums)):
        if sums[j, BLOCKS] >= FEWEST and sums[j, WEIGHT_SQUARED] > 0:
            for column in range(sums.shape[1]):
                means[n, column] = sums[j, column] / sums[j, WEIGHT]
            means[n, BLOCKS] = sums[j, WEIGHT] ** 2 / sums[j, WEIGHT_SQUARED]
            filled[n], counts[n] = j, means[n, BLOCKS] / OVERLAP
            n += 1
    return filled[:n], counts[:n], means[:n]


@kernel
def noisy_blocks(level: Array, bands: Array, step: float) -> Array:
    """Not constant, to within the rounding of float32."""
    noisy, least = np.empty(len(level), np.bool_), np.float32(3e-7 * step**2)
    for i in range(len(level)):
        energy = bands[2, i] + bands[3, i]
        noisy[i] = (energy > least) & (energy > np.float32(3e-14) * (level[i] * level[i]))
    return noisy


def quiet_blocks(blocks: Blocks, step: float) -> Array:
    """Constant blocks whose neighbours are so nearly constant that noise explains them."""
    noisy = noisy_blocks(blocks.level, blocks.bands, step)
    return _quiet(blocks.pitch, blocks.bands[3], noisy, step)


@kernel
def _quiet(pitch: int, energy: Array, noisy: Array, step: float) -> Array:
    quiet = np.zeros(len(energy), np.bool_)
    for i in range(2 * pitch + 2, len(energy) - 2 * pitch - 2):
        if not noisy[i] and not np.isnan(energy[i]):
            total, count = 0.0, 0
            for row in (i - 2 * pitch, i, i + 2 * pitch):
                for j in (row - 2, row, row + 2):
                    if noisy[j]:
                        total, count = total + energy[j], count + 1
            quiet[i] = count > 0 and 64 * total / count < 4 * step**2
    return quiet


@kernel
def _bin_levels(
    level: Array, bands: Array, usable: Array, picks: Array, cuts: Array
) -> tuple[Array, Array]:
    bins = np.zeros(len(level), np.int32)
    for edge in cuts:
        for i in range(len(level)):
            bins[i] += level[i] > edge
    bits = (np.float32(0.6) * bands[3] + np.float32(0.4) * bands[4]).view(np.int32)
    histograms, rough = np.zeros((LEVEL_BINS, _BINS), np.int32), np.zeros((3, LEVEL_BINS))
    for i in range(len(level)):
        if usable[i]:
            histograms[bins[i], _bin(bits[i])] += 1
            rough[0, bins[i]] += min(max(level[i], picks[0]), picks[-1])
            rough[2, bins[i]] += 1
    for j in range(LEVEL_BINS):
        rough[0, j] /= rough[2, j]
        rough[1, j] = _quantile(histograms[j], 0.25) / 0.736  # of χ² with 15 degrees of freedom
    return bins, rough


@kernel
def _weigh(
    pitch: int,
    level: Array,
    bands: Array,
    marks: Array,
    usable: Array,
    bins: Array,
    variance: Array,
    typical: float,
) -> tuple[Array, Array, Array, Array, Array, float]:
    judged, usual = _judgement(pitch, bands, usable, variance)
    histograms, bits = np.zeros((LEVEL_BINS + 1, _BINS), np.int32), judged.view(np.int32)
    sums = np.zeros((LEVEL_BINS, FIRST_BAND + len(bands)))
    for i in range(len(level)):
        if usable[i]:
            histograms[bins[i], _bin(bits[i])] += 1
    for j in range(LEVEL_BINS):
        for k in range(_BINS):
            histograms[LEVEL_BINS, k] += histograms[j, k]
        sums[j, BLOCKS] = histograms[j].sum()
    limit = _FLAT_MARGIN * _quantile(histograms[-1], _FLAT_QUANTILE)
    limits = np.empty(LEVEL_BINS)
    for j in range(LEVEL_BINS):
        limits[j] = max(limit, _FLAT_MARGIN * _quantile(histograms[j], _BIN_QUANTILE))

    # Hot pixels and rays. The limit follows the noise's own scatter, which is wider for few
    # photons, heavy tails or correlation. For white noise it is 2.3 times the mean.
    high = _band_mean(bands, 2, 5) / variance
    bits = high.view(np.int32)
    scatter = np.zeros(_BINS, np.int32)
    for i in range(len(level)):
        if usable[i] and judged[i] < limit:
            scatter[_bin(bits[i])] += 1
    spread = min(_quantile(scatter, 0.6) / _quantile(scatter, 0.2), 2.0)
    outlier = _quantile(scatter, 0.4) * max(spread, 1.3) ** 3

    weight, flat, textured, pull = np.empty((4, len(level)), np.float32)
    for i in range(len(level)):
        weight[i] = limits[bins[i]]
    one, dark = np.float32(1), np.float32(_DARK_SHARE * typical)
    most, per_usual, per_limit = (
        np.float32(outlier),
        np.float32(1 / 1.5 / usual),
        np.float32(1 / limit),
    )
    for i in range(len(level)):  # no branch, so that it vectorises
        kept = usable[i] & (high[i] <= most * max(one, judged[i] * per_usual))
        precision = np.float32(typical) / (variance[i] + dark) ** 2
        own, ratio = _fade(judged[i] / weight[i]), judged[i] * per_limit
        weight[i] = own if kept else np.float32(0)
        pull[i] = own * precision if kept else np.float32(0)
        flat[i] = _fade(ratio) * precision * variance[i] if kept else np.float32(0)
        is_textured = kept & (ratio > np.float32(_TEXTURED_FROM))
        textured[i] = precision * variance[i] / (ratio * ratio) if is_textured else np.float32(0)

    flat_sum = flat_squares = textured_sum = textured_squares = 0.0
    for i in range(len(level)):
        if pull[i] > 0:
            w, j = np.float64(pull[i]), bins[i]
            sums[j, WEIGHT_SQUARED] += w * w
            sums[j, WEIGHT] += w
            sums[j, LEVEL] += w * level[i]
            sums[j, LEVEL_SQUARED] += w * level[i] * level[i]
            sums[j, AT_FLOOR] += w * (marks[i] & (AT_HIGH - 1)) / 64
            sums[j, REPEATS] += w * (marks[i] // REPEATED) / 64
            for band in range(len(BAND_SIZES)):
                sums[j, FIRST_BAND + band] += w * bands[band, i]
            p, q = np.float64(flat[i]) * variance[i], np.float64(textured[i]) * variance[i]
            flat_sum, flat_squares = flat_sum + p, flat_squares + p * p
            textured_sum, textured_squares = textured_sum + q, textured_squares + q * q
    totals = np.array([[flat_sum, flat_squares], [textured_sum, textured_squares]])
    unevenness = _quantile(histograms[-1], 0.25) / _quantile(histograms[-1], 0.03)
    return sums, weight, flat, textured, totals, unevenness


@kernel
def _judgement(pitch: int, bands: Array, usable: Array, variance: Array) -> tuple[Array, float]:
    """Each block's surroundings against the model's variance, and that figure's usual value."""
    coarse, own = _band_mean(bands, 0, 2) / variance, bands[0] / variance
    histograms = np.zeros((2, _BINS), np.int32)
    coarse_bits, own_bits = coarse.view(np.int32), own.view(np.int32)
    for i in range(len(own)):
        if usable[i]:
            histograms[0, _bin(coarse_bits[i])] += 1
            histograms[1, _bin(own_bits[i])] += 1
    usual = _quantile(histograms[0], 0.2) / 0.735  # of χ² with 21 and 10 degrees of freedom
    own_scale = np.float32(_OWN_SAY * usual * 0.618 / _quantile(histograms[1], 0.2))
    votes, most = np.zeros((2, len(own)), np.float32), np.float32(_MOST_EXCESS * usual)
    for i in range(len(own)):
        votes[0, i] = min(coarse[i], most) if usable[i] else np.float32(0)
        votes[1, i] = usable[i]
    # Half a neighbour's doubt, for a block that has few.
    total, count = (
        own * own_scale + np.float32(0.6 * usual),
        np.full(len(own), _OWN_SAY + 0.5, np.float32),
    )
    reach = 2 * pitch + 2
    for offset in (0, 2, 4, reach - 2, reach + 2, 2 * reach - 4, 2 * reach - 2, 2 * reach):
        _add(total[reach:-reach], votes[0, offset:])
        _add(count[reach:-reach], votes[1, offset:])
    return total / count, usual


@summing_kernel
def mean_power(power: Array, flat: Array, textured: Array) -> Array:
    """The two weighted sums of each coefficient's power."""
    sums = np.zeros((2, power.shape[1]))
    for batch in range(len(power)):
        p, q = flat[batch * BATCH :][:BATCH], textured[batch * BATCH :]
        for k in range(1, power.shape[1]):
            first = second = np.float32(0)
            for i in range(len(p)):
                value = power[batch, k, i]
                value = value if value < np.float32(1e38) else np.float32(0)
                first, second = first + p[i] * value, second + q[i] * value
            sums[0, k] += first
            sums[1, k] += second
    return sums


@kernel
def _band_mean(bands: Array, first: int, stop: int) -> Array:
    mean = np.zeros(bands.shape[1], np.float32)
    for band in range(first, stop):
        share, values = np.float32(BAND_SIZES[band] / BAND_SIZES[first:stop].sum()), bands[band]
        for i in range(len(mean)):
            mean[i] += share * values[i]
    return mean


@kernel
def _add(total: Array, values: Array) -> None:
    for i in range(len(total)):
        total[i] += values[i]


@kernel
def _fade(ratio: np.float32) -> np.float32:
    excess = max(ratio - np.float32(1), np.float32(0)) * np.float32(1 / _FADE)
    root = np.float32(1) / (np.float32(1) + excess * excess)
    return root * root


@kernel
def _bin(bits: int) -> int:
    return min(max((bits >> _SHIFT) - _FIRST, 0), _BINS - 1)


@kernel
def _quantile(histogram: Array, share: float) -> float:
    total = below = 0
    for i in range(_BINS):
        total += histogram[i]
    for i in range(_BINS):
        if share * total < below + histogram[i]:
            return _EDGES[i] + (_EDGES[i + 1] - _EDGES[i]) * (share * total - below) / histogram[i]
        below += histogram[i]
    return 1.0

"""Which blocks hold the sensor's noise at all, and their level bins.

Wherever a block's own noise could sway the choice, its eight neighbours decide in its place. They
do not overlap it, so choosing does not bias the measure.
"""

from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.bins import spread_cuts
from noisepipe.estimators.compiled import loop
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.robust.blocks import Blocks, Marks
from noisepipe.estimators.robust.values import Values

LEVEL_BINS = 12
FEWEST = 12  # blocks in a level bin
TOO_FEW = ("no_noise", "Too few 8×8 blocks are complete and hold any noise.")

_USUAL_BIN = 100  # blocks; a small plane gets fewer bins
_PICKS = 400  # levels from which the bins are cut
# Where 4 pairs in 5 are equal, a constant block has a chance of 1 in 1,000; less often, next to none.
_MOSTLY_EQUAL = 0.8
CLIPPING = 0.006  # of the pixels: a limit at 2.5 σ, which takes 1% off the variance


class Ground(NamedTuple):
    bins: Array  # each block's level bin; -1 if it is not usable
    guide: Array  # the level by which it was binned
    clipped: float  # the share of blocks that were left out as saturated
    all_clipped: bool  # so many that they had to stay


def ground_of(blocks: Blocks, marks: Marks, values: Values) -> Ground:
    usable = _with_noise(blocks, marks, values)
    count = int(np.count_nonzero(usable))
    if count < FEWEST:
        raise NothingToMeasure(*TOO_FEW)
    left, all_clipped = count, False
    if values.high_piles_up:
        near = around(marks.at_high, blocks.level == blocks.level, blocks.pitch)
        clear = usable & ~(near > CLIPPING) & (marks.at_high < 4 / 64)
        left = int(np.count_nonzero(clear))
        all_clipped = left < min(max(5 * FEWEST, count / 50), count / 2)
        usable, left = (usable, count) if all_clipped or left < FEWEST else (clear, left)
    guide = _guide(blocks, usable)
    levels = guide[usable]
    picks = np.sort(levels[:: max(left // _PICKS, 1) | 1])
    cuts = spread_cuts(picks, min(max(left // _USUAL_BIN, 1), LEVEL_BINS))
    return Ground(_binned(guide, usable, cuts), guide, 1 - left / count, all_clipped)


def _with_noise(blocks: Blocks, marks: Marks, values: Values) -> Array:
    """A constant block is fill or saturation, unless events are so rare around it that noise
    explains it. The blocks that reach into fill go with it."""
    complete = blocks.level == blocks.level
    step = values.step / values.unit
    # Less than one step in one pixel, or the rounding of float32
    noisy = blocks.fine > np.float32(3e-7 * step**2) + np.float32(3e-14) * blocks.level**2
    usable, constant = noisy, complete & ~noisy
    if constant.any():
        quiet = around(marks.equal, noisy, blocks.pitch) > _MOSTLY_EQUAL
        fill = constant & (around(marks.equal, noisy, blocks.pitch) < _MOSTLY_EQUAL)
        sparse = np.count_nonzero(constant & quiet) > 2 * np.count_nonzero(fill)
        if sparse:
            usable = noisy | (constant & quiet)
        else:
            clear = noisy & ~(around(constant.astype(np.float32), complete, blocks.pitch) > 0)
            usable = clear if 2 * np.count_nonzero(clear) > np.count_nonzero(noisy) else noisy
    if values.low_piles_up:  # a lowest value that the noise of the other blocks could never reach
        untouched = noisy & (marks.at_low == 0)
        power = np.sort(blocks.fine[untouched][:: 1 + len(noisy) // 1000])
        if len(power) >= 4 and (values.low_gap / values.unit) ** 2 > 25 * power[len(power) // 4]:
            return untouched
    return usable


def _guide(blocks: Blocks, usable: Array) -> Array:
    """The neighbours' level, where the block's own is within three standard errors of it."""
    near = around(blocks.level, usable, blocks.pitch)
    reach = np.float32(3 / 8) * np.sqrt(around(blocks.coarse, usable, blocks.pitch))
    guide = np.minimum(np.maximum(near, blocks.level - reach), blocks.level + reach)
    return np.where(guide == guide, guide, blocks.level)


def around(numbers: Array, counted: Array, pitch: int) -> Array:
    """The mean over each block's eight neighbours; NaN if none of them is counted."""
    means = np.empty(len(numbers), np.float32)
    means[: 2 * pitch + 2] = means[-2 * pitch - 2 :] = np.nan
    _around(numbers, counted, pitch, np.empty((2, len(numbers)), np.float32), means)
    return means


@loop
def _around(numbers: Array, counted: Array, pitch: int, scratch: Array, means: Array) -> None:
    votes, voters, reach = scratch[0], scratch[1], 2 * pitch + 2
    for i in range(len(numbers)):
        votes[i], voters[i] = numbers[i] if counted[i] else np.float32(0), counted[i]
    out = means[reach:]
    for turn in range(2):
        v = scratch[turn]
        b, c, d, e = v[2:], v[4:], v[reach - 2 :], v[reach + 2 :]
        f, g, h = v[2 * reach - 4 :], v[2 * reach - 2 :], v[2 * reach :]
        for i in range(len(h)):
            ring = (v[i] + b[i]) + (c[i] + d[i]) + (e[i] + f[i]) + (g[i] + h[i])
            out[i] = out[i] / ring if turn else ring


def _binned(guide: Array, usable: Array, cuts: Array) -> Array:
    """Bins with too few blocks join the next."""
    bins, joined = np.zeros(len(guide), np.int32), np.zeros(LEVEL_BINS, np.int32)
    _bin(guide, usable, cuts, joined, bins)
    return bins


@loop
def _bin(guide: Array, usable: Array, cuts: Array, joined: Array, bins: Array) -> None:
    left = number = held = 0
    for i in range(len(guide)):
        left += usable[i]
    for j in range(len(cuts)):
        cut, above = cuts[j], np.int32(0)
        for i in range(len(guide)):
            is_above = np.int32(usable[i] & (guide[i] > cut))
            bins[i], above = bins[i] + is_above, np.int32(above + is_above)
        held, left = held + left - int(above), int(above)
        if held >= FEWEST and left >= FEWEST:
            number, held = number + 1, 0
        joined[j + 1] = number
    for i in range(len(guide)):
        bins[i] = joined[np.uintp(bins[i])] if usable[i] else -1

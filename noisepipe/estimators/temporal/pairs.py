"""A batch of pairs of frames: each pixel's level and change, where that change is noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from noisepipe.common.result import Array
from noisepipe.estimators.temporal import motion
from noisepipe.estimators.temporal.neighbours import around, box_mean, grown
from noisepipe.estimators.temporal.stream import Lattices, is_chance

Model = Callable[[Array], Array]  # the variance at a level

_SIDE = 7  # of a neighbourhood that is frozen, or that moves
_MOTION = 4  # standard deviations of a neighbourhood's statistic
_ROUNDS, _SETTLED = 4, 0.002  # settled when a round finds no greater share of new pixels
_LONE = 3  # σ: one pixel counts for no more than this in its neighbourhood
_LESSER_OF_TWO = math.sqrt(1 - 1 / math.pi)  # the σ of the lesser of two standard normal values
_QUARTILE = 0.6745  # of a normal distribution
_DEFECTS = 0.0015  # the greatest share of the changes that can be defects
_NOISELESS = 1e-3  # of the tail: nothing but pulses is left, so they are the noise
_TAIL_LENGTHS = 20  # an exponential tail has a millionth of its power beyond as many


class Pairs(NamedTuple):
    """Stacks of frames, the second ones moved onto the first by whole pixels."""

    first: Array
    second: Array
    shifts: list[motion.Shift]
    where: Lattices

    @classmethod
    def of(cls, first: Array, second: Array, where: Lattices) -> "Pairs":
        shifts = [motion.whole_shift(*pair, where) for pair in zip(first, second, strict=True)]
        second = np.array(
            [motion.moved_back(*moved, where) for moved in zip(second, shifts, strict=True)]
        )
        second[_frozen(first, second)] = np.nan
        return cls(first, second, shifts, where)


class Changes(NamedTuple):
    """The variance, z and power are zero where a pixel is not kept."""

    level: Array
    kept: Array
    variance: Array  # half the squared change
    z: Array  # the change, in the model's σ
    power: Array  # the variance, over the model's
    doubt: float  # the share of the variance that steadying may have left of the scene
    moving: Array
    moving_variance: float  # its sum
    wild: int  # how many were left out as defects
    wild_variance: float
    rare_power: float  # of those that were kept, as they are too many for defects, but only just

    def within(self, mask: Array) -> "Changes":
        kept, variance, z, power = (values * mask for values in self[1:5])
        return self._replace(kept=kept, variance=variance, z=z, power=power)


def _frozen(first: Array, second: Array) -> Array:
    """Fill and saturation: whole neighbourhoods that do not change."""
    same, present = first == second, ~np.isnan(first + second)
    alive = present & grown(present & ~same, _SIDE // 2)
    agreement = np.count_nonzero(same & alive) / max(int(np.count_nonzero(alive)), 1)
    if is_chance(agreement, int(np.minimum(first.shape[1:], _SIDE).prod())):
        return np.zeros_like(same)
    return np.asarray(grown(same & ~alive, _SIDE // 2) & same)


def compare(pairs: Pairs, model: Model | None) -> Changes:
    """Without a model the noise is taken as the same at all levels."""
    level, raw = (pairs.first + pairs.second) / 2, pairs.second - pairs.first
    lower = np.minimum(pairs.first, pairs.second)  # a spike raises one frame of the two
    present = raw == raw
    sigma = np.sqrt(2 * model(np.fmax(lower, around(lower)))) if model else _usual(raw[present])
    size = np.abs(raw) / sigma
    spikes = size > _tail_ends(size[present])[0]
    scene, kept = np.where(spikes, lower, level), present & ~spikes
    moving = np.zeros_like(kept)
    for _ in range(_ROUNDS):  # until what moves has no say in the fit
        change, doubt = _steadied(raw, scene, (kept & ~moving) / sigma)
        before, moving = moving, _moving(change / sigma)
        if np.count_nonzero(moving & ~before) <= _SETTLED * moving.size:
            break
    size = np.abs(change) / sigma
    kept = (size == size) & ~moving
    end, nearer_end = _tail_ends(size[kept])
    wild = kept & (size > end)
    kept &= ~wild
    rare = float(np.square(size[kept & (size > nearer_end)], dtype=float).sum())
    squares = change * change
    for i, shift in enumerate(pairs.shifts):
        if any(shift):
            squares[i] -= motion.pattern_in(
                np.where(kept[i], change[i], np.nan), shift, pairs.where
            )
    variance, z, power = (
        np.where(kept, values, np.float32(0))
        for values in (squares / 2, change / sigma, squares / sigma**2)
    )
    moving &= size == size
    moved, spiked = (float(squares[at].sum(dtype=float)) / 2 for at in (moving, wild))
    return Changes(
        level,
        kept,
        variance,
        z,
        power,
        doubt,
        moving,
        moved,
        int(np.count_nonzero(wild)),
        spiked,
        rare,
    )


def _usual(changes: Array) -> np.float32:
    """Their σ, from the median size of those that are not zero."""
    sizes = np.abs(changes[changes != 0])
    return np.float32(np.median(sizes) / _QUARTILE if len(sizes) else 1)


def _steadied(raw: Array, scene: Array, weight: Array) -> tuple[Array, float]:
    if raw[0].size < motion.FEWEST_PIXELS:
        return raw, 0
    changes, doubts = zip(*map(motion.steadied, raw, scene, weight), strict=True)
    return np.array(changes), float(np.mean(doubts))


def _tail_ends(sizes: Array) -> tuple[float, float]:
    """Where the tail of the noise ends, if defects are few, and if they may be four times as many.

    The tails of pulses, counts and noisy pixels fall at least exponentially, so two high
    quantiles tell how far they reach, whatever their kind. Rays and spiking pixels lie beyond.
    """
    few = math.ceil(_DEFECTS * len(sizes))
    if len(sizes) <= 16 * few:
        return math.inf, math.inf
    sizes.partition(-1 - 8 * few)
    top = np.sort(sizes[-1 - 8 * few :])[::-1]
    ends = []
    for halved, start in top[[[few, 2 * few], [4 * few, 8 * few]]].tolist():
        # Counts come in steps, so both quantiles may be equal. On a normal tail the two agree.
        end = max(start + _TAIL_LENGTHS * (halved - start) / math.log(2), 3 * start)
        ends.append(end if end > _NOISELESS * top[few] else math.inf)
    return ends[0], ends[1]


def _moving(z: Array) -> Array:
    """Where neighbours change together more than they do elsewhere, and a margin around there.

    Noisy pixels and amplifiers change by more, but not together, and a scanner's pulses trail
    along one axis alone, so they all stay.
    """
    present = z == z
    if min(z.shape[1:]) < 2 * _SIDE or not present.any():
        return np.zeros_like(present)
    z = np.clip(np.where(present, z, np.float32(0)), -_LONE, _LONE)
    down, across = np.zeros((2, *z.shape), np.float32)
    down[:, 1:], across[..., 1:] = z[:, 1:] * z[:, :-1], z[..., 1:] * z[..., :-1]
    together = np.minimum(box_mean(down, _SIDE), box_mean(across, _SIDE))
    statistic = together / np.maximum(box_mean(z * z, _SIDE), 1)
    sample = statistic[:, ::3, ::3][present[:, ::3, ::3]]
    if not len(sample):
        return np.zeros_like(present)
    # Motion only raises it, so the lowest values tell how still neighbourhoods scatter.
    lowest, low = np.quantile(sample, ndtr([-2, -1]))
    spread = max(low - lowest, _LESSER_OF_TWO / _SIDE)
    centre = min(low + spread, np.median(sample))
    return grown(statistic > centre + _MOTION * spread, _SIDE // 2)

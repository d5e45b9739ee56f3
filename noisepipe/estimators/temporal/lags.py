"""Noise that frames share, from how their difference grows with the lag between them.

Averaging over frames makes it grow, and then level off at the full variance. A changing scene
makes it grow too, but what that adds is smoother from pixel to pixel than the noise is.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.temporal.neighbours import Correlations, box_mean, steepness
from noisepipe.estimators.temporal.pairs import Model, Pairs, compare
from noisepipe.estimators.temporal.stream import Lattices

_KEPT = 1 << 19  # pixels, over all the frames of a clip
_LEAST_AREA = 64 * 64
_COMPARED = 1 << 17  # changes at each lag, which give its variance to 0.4%
_AROUND = 7  # pixels, over which the scene's slope is averaged
_SURE = 3  # standard errors
_SLIGHT = 0.01  # a rise of the variance that is not followed further
_LEVELLED = 0.2  # a rise on doubling the lag, after which recursive averaging has 4% to go
# From one pixel to the next, a change of the scene keeps a share of what the noise loses in
# correlation: at least this, as even the slope of a point spread over 2.4 pixels keeps a half.
ROUGHEST = 1 / 3


class Clip:
    """The first frames of a series, in the window where most pixels change."""

    def __init__(self, where: Lattices, most_frames: int) -> None:
        area = max(_KEPT // most_frames, _LEAST_AREA)
        height = min(len(where[0]), max(math.isqrt(area), area // len(where[1])))
        self._shape = (height, min(len(where[1]), area // height))
        self._room = _KEPT // math.prod(self._shape)
        self._window = (slice(0), slice(0))
        self._whole = where
        self.stacks: list[Array] = []

    @property
    def where(self) -> Lattices:
        return self._whole[0][self._window[0]], self._whole[1][self._window[1]]

    def extend(self, stack: Array) -> None:
        if not self.stacks:
            changes = np.abs(stack[1] - stack[0]) > 0
            spans = (
                [slice(at, at + side) for at in np.linspace(0, n - side, 5).astype(int)]
                for n, side in zip(changes.shape, self._shape, strict=True)
            )
            self._window = max(product(*spans), key=lambda w: np.count_nonzero(changes[w]))  # type: ignore[assignment]
        if self._room > 0:
            self.stacks.append(stack[: self._room, *self._window].copy())
            self._room -= len(stack)


class Sharing(NamedTuple):
    """The noise variance, in units of what consecutive frames show of it."""

    factor: float = 1
    low: float = 1
    high: float = 1
    error: float = 0  # by chance, relative


class _Step(NamedTuple):
    """From one lag to the next, in units of the variance at the shorter one."""

    rise: float
    smooth: float  # the least of the rise that is the scene's
    error: float
    stretch: float  # the lag's own rise, which is 1 where it doubles


def sharing(clip: Clip, model: Model) -> Sharing:
    factor = low = high = 1.0
    error = growth = 0.0
    for step in _steps(clip, model):
        chance = _SURE * step.error
        if abs(step.rise) < max(chance, _SLIGHT):
            high *= 1 + max(step.rise - step.smooth - step.error, 0)
            return Sharing(factor, low, high, error)
        if step.rise < 0:  # frames that alternate: those that are alike give the noise
            fallen = 1 + step.rise
            return Sharing(factor * fallen, low * fallen, high, math.hypot(error, step.error))
        most, least = (max(step.rise - step.smooth / s, 0) for s in (1, ROUGHEST))
        high *= 1 + most
        growth = most / step.stretch
        if not least:  # the scene may make all of it, and then had as much in the shorter lag
            low *= max(1 - step.rise, 0) if factor == 1 else 1
            break
        factor, low = factor * (1 + (most + least) / 2), low * (1 + least)
        error = math.hypot(error, step.error / (1 + step.rise))
    # Recursive averaging levels off last. If doubling the lag adds g, then g² of it is to come.
    high = high / (1 - growth**2) if growth < 1 else math.inf
    return Sharing(factor, low if growth < _LEVELLED else min(low, 1), high, error)


def _steps(clip: Clip, model: Model) -> Iterator[_Step]:
    frames = np.concatenate(clip.stacks)
    if len(frames) < 3:
        return
    calm = _calm(frames, model)
    lag, before = 1, _at_lag(frames, 1, clip.where, model, calm)
    while (longer := min(2 * lag, len(frames) - 1)) >= 1.5 * lag:
        after = _at_lag(frames, longer, clip.where, model, calm)
        both = (before.counts > 0) & (after.counts > 0)
        old, new = (at.powers[both] / at.counts[both] for at in (before, after))
        weights = np.minimum(before.counts, after.counts)[both]
        if not (power := weights @ old):
            return
        ratio = weights @ new / power
        scatter = np.linalg.norm(weights * (new - ratio * old)) / power
        share = weights * calm[both] ** 2
        least_error = math.sqrt(share @ calm[both] ** 2) / share.sum()  # of a correlation
        error = max(float(scatter), least_error)
        # The rise is noise of the former correlation, plus scene of correlation 1.
        smoother = after.correlation - before.correlation - _SURE / 2 * least_error
        smooth = ratio * max(smoother, 0) / max(1 - before.correlation, 1e-6)
        yield _Step(float(ratio - 1), float(smooth), error, longer / lag - 1)
        lag, before = longer, after


class _Lag(NamedTuple):
    counts: Array
    powers: Array
    correlation: float  # between neighbours


def _at_lag(frames: Array, lag: int, where: Lattices, model: Model, calm: Array) -> _Lag:
    count = min(max(_COMPARED // frames[0].size, 2), len(frames) - lag)
    starts = np.linspace(0, len(frames) - lag - 1, count).round().astype(int)
    found = compare(Pairs.of(frames[starts], frames[starts + lag], where), model)
    down, across = Correlations.of(found.z * calm, found.kept, far=False)[:2]
    powers = found.power.sum(axis=0, dtype=float) * calm**2
    return _Lag(found.kept.sum(axis=0), powers, (down + across) / 2)


def _calm(frames: Array, model: Model) -> Array:
    """A weight that is small where the scene is steep, as its changes show most there."""
    first, second = (half.mean(axis=0) for half in np.array_split(frames, 2))
    steep = np.nan_to_num(steepness(first, second) / model((first + second) / 2))
    steep = np.abs(box_mean(steep, _AROUND))
    # Where all of it is steep, a few pixels must not get all the weight.
    return np.asarray(1 / (1 + steep / max(2 * float(np.median(steep)), 1)))

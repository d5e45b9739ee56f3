"""Where a series changes. A scan proposes the best cut, the lines of its two sides must confirm it, and
then each side is searched in the same way."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from noisepipe.common.result import Array
from noisepipe.pooling.line import (
    NORMAL_MAD,
    Pooled,
    flatness,
    pooled,
    slope_doubt,
    weighted_median,
)
from noisepipe.pooling.series import Planes

SHORTEST = 4  # images on either side of a step
STEP_SCORE = 5  # standard errors; a steady Gaussian series' best cut reaches 3.7 once in 100
LEAST_STEP = 0.015  # of σ. A gain 10% higher is 5% to 10%; scenes alone shift σ by up to 1%.
_LEAST_DARK_STEP = 0.03  # the same at the dark end, where scenes differ more
BETWEEN = 0.5  # of the error that images share is left between two stretches of one instrument
_BEND = 0.15  # of a change of σ that the line puts down to the level may be the line's own fault
_CURVATURE = 0.02  # the usual miss of a line, where its variance is e times that at its centre
_LEAST_SCATTER = 0.4  # of the stated errors, as repeated images of one scene scatter too little
_NEAR = 60  # images on either side that confirm a step


class Step(NamedTuple):
    image: int  # the first after it
    score: float
    scatter: float = 1  # between successive images, over what their intervals say


class Signal(NamedTuple):
    """One number for each image that has one."""

    image: Array
    value: Array
    error: Array
    shape: Array  # how much of a step it would show
    design: Array  # terms × images: what else could move it


def steps_in(planes: Planes, black_level: float | None) -> Iterator[Step]:
    first, stop = int(planes.image[0]), int(planes.image[-1]) + 1
    if stop - first < 2 * SHORTEST:
        return
    tried = set()
    for step in sorted(_proposals(planes, black_level), key=lambda step: -step.score):
        if step.score < STEP_SCORE or step.image in tried:
            continue
        tried.add(step.image)
        sides = (planes.of_images(step.image + i, step.image + i + _NEAR) for i in (-_NEAR, 0))
        before, after = planes.of_images(first, step.image), planes.of_images(step.image, stop)
        if _differ(_meeting([*sides]), step.scatter, black_level):
            yield from steps_in(before, black_level)
            yield step
            yield from steps_in(after, black_level)
            return


def _proposals(planes: Planes, black_level: float | None) -> Iterator[Step]:
    line, say = pooled(planes), flatness(planes)
    priors = _priors(planes, line, say)
    usual = _signal(planes, line, say, planes.level, planes.variance, planes.width)
    usual = usual._replace(shape=np.ones(len(usual.value)))
    yield best_cut(usual, priors)
    is_known = np.isfinite(planes.pivot_variance)
    dark = _signal(
        planes,
        line,
        say,
        np.where(is_known, planes.pivot, planes.level),
        np.where(is_known, planes.pivot_variance, planes.variance),
        np.hypot(planes.width, np.where(is_known, planes.pivot_error, 0)),
    )
    yield best_cut(dark, priors)
    # On one target a higher gain looks like more light, but its line would end below zero.
    if black_level is not None and (at_black := float(line.at(black_level)) / line.variance) < 0:
        lever = (black_level - line.level) / _spread(planes, line)
        at_zero = np.array([-at_black, 1, lever, 0]) / _CURVATURE
        yield best_cut(usual, np.vstack([priors, at_zero]))


def _spread(planes: Planes, line: Pooled) -> float:
    return float(np.ptp(planes.level)) + math.sqrt(line.variance)


def _signal(
    planes: Planes, line: Pooled, say: Array, level: Array, variance: Array, width: Array
) -> Signal:
    """The logarithm of the variance over the line's. A step in it has the shape of an added variance."""
    model = np.maximum(line.at(level), variance / 4)
    shape, weight = line.variance / model, say / width**2
    terms = (shape, shape * (level - line.level) / _spread(planes, line), np.log(shape) ** 2)
    image, (value, *design), error = by_image(planes, weight, np.log(variance / model), *terms)
    return Signal(image, value, error, design[0], np.array(design))


def by_image(planes: Planes, weight: Array, *columns: Array) -> tuple[Array, list[Array], Array]:
    """The images' numbers, their planes' weighted means, and the error of one such plane."""
    starts = planes.starts
    if len(starts) == len(weight):
        return planes.image, list(columns), weight**-0.5
    total = np.add.reduceat(weight, starts)
    means = [np.add.reduceat(weight * column, starts) / total for column in columns]
    return planes.image[starts], means, (total / np.diff(starts, append=len(weight))) ** -0.5


def _priors(planes: Planes, line: Pooled, say: Array) -> Array:
    """Rows of a value and its terms, over its error: the line hardly bends, and has the planes' own
    slope. That slope is the same on both sides of a cut, even if their levels are not."""
    priors = [[0, 0, 0, 1 / _CURVATURE], [0, 0, 1e-3, 0]]
    if (known := np.isfinite(planes.slope_error)).any():
        unit = _spread(planes, line) / line.variance
        slope, doubt = planes.slope[known], slope_doubt(planes)[known]
        weight = say[known] / (planes.slope_error[known] ** 2 + doubt**2)
        own = weighted_median(slope, weight)
        images = np.count_nonzero(np.diff(planes.image[known], prepend=-1)) / len(slope)
        shared = math.hypot(weighted_median(doubt, weight), _BEND * own / STEP_SCORE)
        error = math.hypot((weight.sum() * images) ** -0.5, shared)
        priors.append([(own - line.slope) / error, 0, 1 / unit / error, 0])
    return np.array(priors)


def best_cut(signal: Signal, priors: Array) -> Step:
    """The score test for a step, with the other terms fitted beside it."""
    if len(signal.value) < 2 * SHORTEST:
        return Step(0, 0)
    value, error, scatter = _tamed(signal)
    design = signal.design / error
    known = priors[:, 1:]
    inverse = np.linalg.pinv(design @ design.T + known.T @ known, hermitian=True)
    miss = value / error - inverse @ (design @ (value / error) + known.T @ priors[:, 0]) @ design
    shape, cuts = signal.shape / error, slice(SHORTEST - 1, len(value) - SHORTEST)

    def after(terms: Array) -> Array:
        total = terms.cumsum(-1)
        return total[..., -1:] - total[..., cuts]

    explained = after(design * shape)
    left = after(shape**2) - (inverse @ explained * explained).sum(0)
    score = np.abs(after(shape * miss)) / np.sqrt(np.maximum(left, 1e-9))
    best = int(score.argmax())
    return Step(int(signal.image[best + SHORTEST]), float(score[best]), scatter)


def _tamed(signal: Signal) -> tuple[Array, Array, float]:
    """Errors as large as successive images show them to be, and values within three of those from the
    running median. So no image, however odd or sure of itself, makes a step."""
    value, error = signal.value, signal.error
    least = signal.shape * _quantile(error / signal.shape, 0.25)
    error, heard = np.maximum(error, least), error <= 2 * least
    jumps = np.abs(np.diff(value[heard])) / np.hypot(error[heard][1:], error[heard][:-1])
    scatter = max(_quantile(jumps, 0.5) / NORMAL_MAD, _LEAST_SCATTER)
    error = scatter * error
    middle = np.sort(sliding_window_view(np.pad(value, 3, "reflect"), 7))[:, 3]
    # Towards the running median or the line, whichever is nearer: the neighbours may be vague.
    low, high = np.minimum(middle, 0) - 3 * error, np.maximum(middle, 0) + 3 * error
    return np.clip(value, low, high), error, scatter


def _quantile(values: Array, share: float) -> float:
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def _differ(sides: list[Planes], scatter: float, black_level: float | None) -> bool:
    """At the usual level of either side, or at their dark ends."""
    lines = [pooled(side, black_level) for side in sides]
    lines = [replace(line, misfit=max(line.misfit, scatter)) for line in lines]
    darks = max(map(dark_level, sides)), max(_quantile(side.level_min, 0.25) for side in sides)
    places = [(line.level, LEAST_STEP) for line in lines] + [(x, _LEAST_DARK_STEP) for x in darks]
    # Scenes of another flatness err in another way.
    narrower, wider = sorted(_quantile(side.width, 0.25) for side in sides)
    shared = BETWEEN + 1 - narrower / wider
    for level, least in places:
        both = zip(sides, lines, strict=True)
        lows, highs = zip(
            *(_reach(*side, level, shared, black_level) for side in both), strict=True
        )
        if max(lows) > max(min(highs), 0) * (1 + least) ** 2:
            return True
    return False


def _meeting(sides: list[Planes]) -> list[Planes]:
    """Where one side is the brighter, the planes of each that lie nearest to the other's levels: no
    line need then hold for long."""
    darker, brighter = sorted(sides, key=lambda side: _quantile(side.level, 0.5))
    if _quantile(darker.level, 0.75) >= _quantile(brighter.level, 0.25):
        return sides
    top = np.sort(darker.level)[-SHORTEST:][0]
    bottom = np.sort(brighter.level)[:SHORTEST][-1]
    alike = math.sqrt(_quantile(darker.variance, 0.5)) / 2
    return [
        darker.only(darker.level >= min(top, brighter.level.min()) - alike),
        brighter.only(brighter.level <= max(bottom, darker.level.max()) + alike),
    ]


def dark_level(planes: Planes) -> float:
    return _quantile(np.fmin(planes.pivot, planes.level), 0.25)


def _reach(
    planes: Planes, line: Pooled, level: float, shared: float, black_level: float | None
) -> tuple[float, float]:
    """The least and the most that the variance may be at this level."""
    below, above = line.errors_at(level, shared)
    variance = float(line.at(level))
    lowest = _quantile(
        np.where(np.isnan(planes.pivot_variance), planes.level, planes.level_min), 0.2
    )
    bend = _BEND * abs(line.slope) * max(lowest - level, level - planes.level.max(), 0)
    low, high = variance - math.hypot(below, bend), variance + math.hypot(above, bend)
    far = abs(level - line.level) > math.sqrt(line.variance) / 2
    if far and not line.has_slope:  # then only that more light brings no less noise
        low, high = (low, math.inf) if level > line.level else (0, high)
    if black_level is not None and min(level, line.level) > black_level + math.sqrt(line.variance):
        ratio = (level - black_level) / (line.level - black_level)
        below, above = line.errors_at(line.level, shared)
        if not line.has_slope or line.at(black_level) > -line.errors_at(black_level)[1]:
            if ratio > 1:
                high = min(high, (line.variance + above) * ratio ** (1 + _BEND))
            else:
                low = max(low, (line.variance - below) * ratio ** (1 + _BEND))
    return low, high

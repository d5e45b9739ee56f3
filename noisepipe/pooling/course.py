"""A series as steady stretches, with the images that fit none."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, Array
from noisepipe.pooling.bend import is_bent, straightened
from noisepipe.pooling.line import Pooled, flatness, pooled
from noisepipe.pooling.series import Planes, Series
from noisepipe.pooling.steps import SHORTEST, Step, by_image, steps_in

FEWEST_IMAGES = 10  # for a search for steps
_FAR, _LEAST_FAR = 3, 0.08  # times the reach of its interval, and of σ
_MANY, _SOME = 0.2, 0.05  # of the images may be far off: the second if they are four or more
_MOST_UNNAMED_STEPS = 2


@dataclass(frozen=True)
class Stretch:
    start: int
    stop: int
    planes: Planes  # without those that are far off
    line: Pooled


@dataclass(frozen=True)
class Course:
    series: Series
    steps: list[Step]
    stretches: list[Stretch]
    miss: Array  # each image's ln(σ / that of its stretch)
    reach: Array  # how far its 95% interval goes towards that, in the same measure
    is_mixed: bool  # its members disagree in a way that no change over time explains

    @property
    def far(self) -> Array:
        return _is_far(self.miss, self.reach)


def course_of(series: Series) -> Course:
    black_level, planes = series.group["black_level"], series.planes
    if len(series) < FEWEST_IMAGES:
        return _with_steps(series, planes, black_level, [])
    if is_bent(planes):
        planes, black_level = straightened(planes), None
    steps = list(steps_in(planes, black_level))
    course = _with_steps(series, planes, black_level, steps)
    if steps and (course.is_mixed or (not series.is_named and _are_other_detectors(series, steps))):
        return replace(_with_steps(series, planes, black_level, []), is_mixed=True)
    return course


def _with_steps(
    series: Series, planes: Planes, black_level: float | None, steps: list[Step]
) -> Course:
    """`planes` are those of the series, in a form that follows a line."""
    stretches, images, far_planes = [], [], 0
    for start, stop in pairwise([0, *(step.image for step in steps), len(series)]):
        own, measured = (some.of_images(start, stop) for some in (planes, series.planes))
        line = pooled(own, black_level)
        miss, reach = _misses(own, line)
        far = _is_far(miss, reach)
        far_planes += int(far.sum())
        if far.any() and not far.all():
            measured = measured.only(~far)
        if planes is not series.planes or len(measured.level) < len(far):
            line = pooled(measured, black_level)
        stretches.append(Stretch(start, stop, measured, line))
        images.append(by_image(own, flatness(own) / own.width**2, miss, reach)[1])
    miss, reach = np.concatenate(images, axis=1)
    count = int(_is_far(miss, reach).sum())
    is_mixed = count > _SOME * len(miss) and count >= SHORTEST
    # The first images after a step are no disagreement.
    is_mixed |= far_planes > _MANY * len(planes.level) and not _is_the_end(miss, reach)
    return Course(series, steps, stretches, miss, reach, is_mixed)


def _is_far(miss: Array, reach: Array) -> Array:
    return np.abs(miss) > np.maximum(_FAR * reach, _LEAST_FAR)


def _is_the_end(miss: Array, reach: Array) -> bool:
    far = _is_far(miss, reach)
    return len(far) >= FEWEST_IMAGES and far[-1] and not far[: 1 - SHORTEST].any()


def _misses(planes: Planes, line: Pooled) -> tuple[Array, Array]:
    miss = np.log(planes.variance / np.maximum(line.at(planes.level), planes.variance / 100)) / 2
    down = -np.log(np.maximum(1 - ERRORS_IN_95 * planes.below, 1e-9))
    return miss, np.where(miss > 0, down, np.log1p(ERRORS_IN_95 * planes.above)) / 2


def _are_other_detectors(series: Series, steps: list[Step]) -> bool:
    """Many steps, or one at which the files begin to be named otherwise."""

    def stems(start: int) -> set[str]:
        sources = map(series.source, range(start, start + SHORTEST))
        return {re.sub(r"\d+(?=\D*(\.\w+)?$)", "", source, count=1) for source in sources}

    sides = [(stems(step.image - SHORTEST), stems(step.image)) for step in steps]
    renamed = any(len(before) == len(after) == 1 and before != after for before, after in sides)
    return renamed or len(steps) > _MOST_UNNAMED_STEPS

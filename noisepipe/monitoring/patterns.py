"""Steps that leave σ as it was: in the stripes, and in the level of dark frames."""

from collections.abc import Callable, Iterator

import numpy as np

from noisepipe.common.result import Array
from noisepipe.monitoring.causes import COUNTS, Change, offset_change
from noisepipe.pooling.course import Course
from noisepipe.pooling.steps import SHORTEST, STEP_SCORE, Signal, Step, best_cut, by_image

_LEAST_STRIPES = 0.2  # of σ: chance and ordinary scenes give less
_LEAST_OFFSET = 0.5  # of σ


def pattern_steps(course: Course) -> Iterator[tuple[Step, Change]]:
    planes, black_level = course.series.planes, course.series.group["black_level"]
    image, (stripes, level, sigma), _ = by_image(
        planes, planes.width**-2, np.nan_to_num(planes.stripes), planes.level, planes.variance**0.5
    )
    share = stripes / sigma

    def stripes_differ(first: slice, second: slice) -> bool:
        """In most images, and not just because the scenes are brighter or darker."""
        faint, strong = sorted((first, second), key=lambda side: np.median(stripes[side]))
        return all(
            np.quantile(values[strong], 0.2) > max(1.5 * np.quantile(values[faint], 0.7), least)
            for values, least in ((stripes, 0), (share, _LEAST_STRIPES))
        )

    if np.count_nonzero(share > _LEAST_STRIPES) >= SHORTEST:
        floor = _LEAST_STRIPES * float(np.median(sigma)) / 2
        for step, sides in _steps(image, np.log(stripes + floor), stripes_differ):
            before, after = (float(np.median(stripes[side])) for side in sides)
            yield step, Change("stripes", before, after, COUNTS, 0)

    def offsets_differ(first: slice, second: slice) -> bool:
        """Frames that were dark are now all as much brighter, with no more noise."""
        shift = np.median(level[second]) - np.median(level[first])
        usual = np.median(sigma[first])
        is_dark = abs(np.median(level[first]) - black_level) < usual
        is_alike = abs(np.median(sigma[second]) / usual - 1) < 0.02
        return bool(
            is_dark and is_alike and abs(shift) > _LEAST_OFFSET * usual + np.std(level[second])
        )

    is_flat = not np.isfinite(planes.pivot_variance).any()
    if black_level is not None and is_flat and not course.steps:
        for step, (first, second) in _steps(image, level / np.median(sigma), offsets_differ):
            shift = float(np.median(level[second]) - np.median(level[first]))
            yield step, offset_change(shift, black_level)


def _steps(
    image: Array,
    value: Array,
    differ: Callable[[slice, slice], bool],
    span: slice | None = None,
) -> Iterator[tuple[Step, tuple[slice, slice]]]:
    span = span or slice(0, len(value))
    ones = np.ones(span.stop - span.start)
    centred = value[span] - np.median(value[span])
    step = best_cut(Signal(image[span], centred, ones / 50, ones, ones[None]), np.zeros((0, 2)))
    sides = slice(span.start, step.image), slice(step.image, span.stop)
    if step.score >= STEP_SCORE:
        yield from _steps(image, value, differ, sides[0])
        if differ(*sides):
            yield step, sides
        yield from _steps(image, value, differ, sides[1])

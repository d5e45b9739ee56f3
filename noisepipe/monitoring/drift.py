"""Findings: steps in an instrument's noise with their causes, and images that stand out."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from noisepipe.monitoring.causes import COUNTS, Change, cause_of
from noisepipe.monitoring.patterns import pattern_steps
from noisepipe.pooling.course import FEWEST_IMAGES, Course
from noisepipe.pooling.groups import group_name
from noisepipe.pooling.series import moment
from noisepipe.pooling.steps import by_image

# Times the reach of its interval, and of σ: a lone odd scene must not raise an alarm.
_OUTLIER, _LEAST_OUTLIER = 5, 0.12
_NAMED = ("instrument", "channel", "gain", "iso", "method")


class Finding(NamedTuple):
    kind: str  # "step" or "outlier"
    instrument: str | None
    channel: str | None
    gain: float | None
    iso: float | None
    method: str
    acquired_at: datetime | None  # of the first image after a step
    source: str
    change: float  # of σ at equal level: 0.05 is 5% more
    score: float  # in standard errors
    what: str
    before: float
    after: float
    unit: str
    message: str

    @property
    def sentence(self) -> str:
        when = "from" if self.kind == "step" else "in"
        return f"{group_name(self._asdict())}: {self.message}, {when} {self.source}"


def is_checked(course: Course) -> bool:
    return len(course.series) >= FEWEST_IMAGES and not course.is_mixed


def findings_in(course: Course) -> list[Finding]:
    return [finding for _, finding in located_findings(course)]


def located_findings(course: Course) -> list[tuple[int, Finding]]:
    """Each with its image's number."""
    if not is_checked(course):
        return []
    black_level, stretches = course.series.group["black_level"], course.stretches
    steps = [
        (step, cause_of(before, after, black_level))
        for step, before, after in zip(course.steps, stretches, stretches[1:], strict=False)
    ]
    steps = sorted([*steps, *pattern_steps(course)], key=lambda found: found[0].image)
    found = [_finding(course, "step", step.image, step.score, change) for step, change in steps]
    return found + _outliers(course)


def _outliers(course: Course) -> list[tuple[int, Finding]]:
    odd = np.abs(course.miss) > np.maximum(_OUTLIER * course.reach, _LEAST_OUTLIER)
    if not odd.any():
        return []
    planes = course.series.planes
    _, (coloured, level, variance), _ = by_image(
        planes, planes.width**-2, planes.correlated, planes.level, planes.variance
    )
    # An image that alone was corrected for correlation more likely has an odd scene than odd noise.
    odd &= (coloured > 0.5) == (coloured.mean() > 0.5)
    found = []
    for i in np.flatnonzero(odd).tolist():
        sigma, ratio = float(variance[i]) ** 0.5, float(np.exp(course.miss[i]))
        change = Change(
            "noise", sigma / ratio, sigma, COUNTS, ratio - 1, f"at level {level[i]:.5g}"
        )
        score = 2 * abs(course.miss[i]) / course.reach[i]
        found.append(_finding(course, "outlier", i, float(score), change))
    return found


def _finding(
    course: Course, kind: str, image: int, score: float, change: Change
) -> tuple[int, Finding]:
    series, (what, before, after, unit, of_sigma, remark) = course.series, change
    message = f"{what} went from {before:.3g} to {after:.3g} {unit}"
    if what == "offset":
        message = (
            f"{what} went from {before:.0f} to {after:.0f} {unit}" if abs(after) > 99 else message
        )
    if unit == "counts/electron":
        remark = f"{1 / before:.3g} to {1 / after:.3g} electrons per count"
    return image, Finding(
        kind,
        **{name: series.group[name] for name in _NAMED},
        acquired_at=moment(series.acquired_at[image]),
        source=series.source(image),
        change=float(of_sigma),
        score=score,
        what=what,
        before=float(before),
        after=float(after),
        unit=unit,
        message=f"{message} ({remark})" if remark else message,
    )

"""What changed at a step: the gain, the read noise or the offset. Only the first changes the slope.
The other two both add a constant to the variance, but only an offset moves the darkest level too."""

import math
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.pooling.course import Stretch
from noisepipe.pooling.line import NORMAL_MAD
from noisepipe.pooling.steps import BETWEEN, dark_level

COUNTS = "counts"  # stored values
_CLEAR = 3  # standard errors
_SELDOM_QUIETER, _SURE = 1, 4  # logarithms of odds: a fall of noise is more likely an offset
_MEDIAN_ERROR = 1.253 / NORMAL_MAD  # over the median deviation, for one value


class Change(NamedTuple):
    what: str  # "gain", "read noise", "offset", "stripes", or "noise" where the images cannot tell
    before: float
    after: float
    unit: str
    of_sigma: float  # at equal level, or 0 where the noise itself is the same
    remark: str = ""


def cause_of(before: Stretch, after: Stretch, black_level: float | None) -> Change:
    first, second = before.line, after.line
    old = max(float(first.at(second.level)), second.variance / 100)
    plain = Change(
        "noise",
        math.sqrt(old),
        math.sqrt(second.variance),
        COUNTS,
        math.sqrt(second.variance / old) - 1,
        f"at level {second.level:.5g}",
    )
    is_dark = black_level is not None and (first.level - black_level) ** 2 < first.variance
    if is_dark and not first.has_slope:
        return plain._replace(what="read noise", remark="")
    if on_one_target := _on_one_target(before, after, black_level):
        return on_one_target
    if not (first.slope > 0 and second.slope > 0):
        return plain
    tilt = second.slope - first.slope
    by_gain = first.slope * (second.variance / old - 1)
    doubt = math.hypot(first.slope_error(BETWEEN), second.slope_error(BETWEEN))
    dark = max(dark_level(before.planes), dark_level(after.planes))
    added = float(second.at(dark) - first.at(dark))
    # A gain changes the variance at the dark end by no more than it changes the slope.
    if abs(added) > 2 * abs(tilt / first.slope * first.at(dark)):
        if abs(tilt - first.slope * added / abs(first.at(dark))) > doubt or first.at(dark) <= 0:
            return _offset_or_read_noise(before, after, black_level, dark, plain.of_sigma)
    elif abs(tilt) > doubt and tilt * by_gain > 0:
        return _gain(before, first.slope, second.slope, plain.of_sigma)
    return plain


def _gain(before: Stretch, old: float, new: float, of_sigma: float) -> Change:
    if before.planes.correlated.mean() > 1 / 3:  # then the slope is no conversion gain
        return Change("gain", old, new, "variance/count", of_sigma)
    return Change("gain", old, new, "counts/electron", of_sigma)


def _on_one_target(before: Stretch, after: Stretch, black_level: float | None) -> Change | None:
    """The level has jumped, and is steady on both sides: the light is taken to be the same."""
    levels = [side.planes.level for side in (before, after)]
    shift = float(np.median(levels[1]) - np.median(levels[0]))
    if abs(shift) < 2 * _CLEAR * max(map(_deviation, levels)) / NORMAL_MAD:
        return None
    first, second = before.line, after.line
    ratio = math.sqrt(second.variance / first.variance)
    doubt = sum(max(s.errors_at(s.level, BETWEEN)) / s.variance for s in (first, second)) / 2
    if abs(ratio - 1) < _CLEAR * doubt:
        return offset_change(shift, black_level)
    slope = first.slope
    if black_level is not None and first.level > black_level:
        most = first.variance / (first.level - black_level)
        ratio = (second.level - black_level) / (first.level - black_level)
        if abs(math.log(second.variance / first.variance) - 2 * math.log(abs(ratio))) > 0.1:
            return None
        # The read noise cancels, if it rises with the gain or is small.
        slope = slope if 0 < first.slope_error() < 0.05 * slope else most
    if slope <= 0 or (ratio - 1) * shift < 0:
        return None
    return _gain(before, slope, slope * ratio, math.sqrt(ratio) - 1)


def offset_change(shift: float, black_level: float | None) -> Change:
    remark = "" if black_level is not None else "from where it was"
    return Change("offset", black_level or 0.0, (black_level or 0) + shift, COUNTS, 0, remark)


def _offset_or_read_noise(
    before: Stretch, after: Stretch, black_level: float | None, dark: float, of_sigma: float
) -> Change:
    first, second = before.line, after.line
    slope = (first.slope + second.slope) / 2
    shift = float(first.at(dark) - second.at(dark)) / slope
    floors = [side.planes.level_min for side in (before, after)]
    moved = float(np.median(floors[1]) - np.median(floors[0]))
    doubt = _MEDIAN_ERROR * math.hypot(*(_deviation(f) / math.sqrt(len(f)) for f in floors))
    # Read noise cannot fall by more than all the variance of the darkest ground.
    is_too_much = min(first.at(floors[1].min()), second.at(floors[0].min())) < 0
    if black_level is not None:
        is_too_much |= second.at(black_level) < -_CLEAR * max(second.errors_at(black_level))
    odds = (moved**2 - (moved - shift) ** 2) / (2 * doubt**2 + shift**2 / 1000)  # of an offset
    odds += math.copysign(_SELDOM_QUIETER, shift)
    is_told = is_too_much or abs(odds) > _SURE
    if is_too_much or odds > 0:
        found = offset_change(shift, black_level)
        return found if is_told else found._replace(remark="unless the read noise changed")
    remark = "" if is_told else f"unless the offset moved by {shift:+.3g} counts"
    if black_level is None or min(first.at(black_level), second.at(black_level)) <= 0:
        level = max(float(floor.min()) for floor in floors)
        ends = (math.sqrt(max(float(line.at(level)), 0)) for line in (first, second))
        remark = f"as σ at the darkest level, {level:.5g}; {remark}".rstrip("; ")
        return Change("read noise", next(ends), next(ends), COUNTS, of_sigma, remark)
    is_white = before.planes.correlated.mean() <= 1 / 3
    unit, count = ("electrons", slope) if is_white else (COUNTS, 1)
    ends = (math.sqrt(line.at(black_level)) / count for line in (first, second))
    return Change("read noise", next(ends), next(ends), unit, of_sigma, remark)


def _deviation(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))

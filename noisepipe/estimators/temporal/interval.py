"""What the frames leave open, as bounds on the variance, and the interval that follows."""

import math
from dataclasses import replace
from typing import NamedTuple

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Estimate, Remark, remarked


class Doubt(NamedTuple):
    """The true variance lies between these multiples of the measured one."""

    remark: Remark
    low: float = 1
    high: float = 1


def with_interval(estimate: Estimate, chance: Doubt, doubts: list[Doubt]) -> Estimate:
    """A doubt is remarked where it is a main reason that the interval is wide."""
    assert estimate.sigma is not None
    doubts = [chance, *doubts]
    low = math.sqrt(math.prod(max(doubt.low, 0) for doubt in doubts))
    high = math.sqrt(math.prod(doubt.high for doubt in doubts))
    reaches = [max(1 - math.sqrt(max(d.low, 0)), math.sqrt(d.high) - 1) for d in doubts]
    main = min(max(reaches), OK_WITHIN / 2) if max(1 - low, high - 1) > OK_WITHIN else math.inf
    relative = (high - low) / (2 * ERRORS_IN_95)
    # What chance does to a and b, the line has in their errors. The other doubts scale both.
    beyond = math.sqrt(max((2 * relative) ** 2 - (math.log(chance.high) / ERRORS_IN_95) ** 2, 0))
    a, b = estimate.a or 0, estimate.b or 0
    estimate = replace(
        estimate,
        sigma_low=estimate.sigma * low,
        sigma_high=estimate.sigma * high,
        sigma_error=estimate.sigma * relative,
        a_error=estimate.a_error and math.hypot(estimate.a_error, a * beyond),
        b_error=math.hypot(estimate.b_error or 0, b * beyond),
    )
    return remarked(
        estimate, *(d.remark for d, r in zip(doubts, reaches, strict=True) if r >= main)
    )


def by_chance(remark: Remark, error: float) -> Doubt:
    """For a relative standard error of the variance, whose logarithm is near normal."""
    reach = math.exp(ERRORS_IN_95 * min(error, 10))
    return Doubt(remark, 1 / reach, reach)

"""variance = a·x + b through points that have errors, and where that line does not hold."""

import math
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import loop

MODEL_DOUBT = 0.01  # no sensor is linear to better than this
_KNEE = 0.35  # a fall in the top third of the levels is saturation; a wider one is a tone curve


class Line(NamedTuple):
    pivot: float
    variance: float  # at the pivot, where its error is independent of the slope's
    slope: float
    variance_error: float
    slope_error: float
    misfit: float

    def at(self, level: Array | float) -> Any:
        return self.slope * (level - self.pivot) + self.variance

    @classmethod
    def through(cls, level: Array, variance: Array, error: Array) -> "Line":
        """Of Python floats, which leave float32 levels in float32."""
        return cls(*_fit(*np.array([level, variance, error, error], float)))

    def misses(self, level: Array, variance: Array, error: Array, counts: Array) -> bool:
        """By more than 6% of the variance, beyond chance."""
        shares = counts / counts.sum()
        beyond_chance = np.maximum((variance - self.at(level)) ** 2 - 4 * error**2, 0)
        return bool(
            shares @ (beyond_chance / np.maximum(variance, shares @ variance / 4) ** 2) > 0.06**2
        )


def line_diagnostics(line: Line, centre: float, unit: float, factor: float = 1) -> dict[str, float]:
    """The fit as it came, in stored values, for what is pooled or extrapolated from it."""
    found = {
        "pivot": centre + line.pivot * unit,
        "pivot_error": line.variance_error * factor * unit**2,
    }
    if line.slope_error:
        found |= {
            "slope": line.slope * factor * unit,
            "slope_error": line.slope_error * factor * unit,
        }
    return found


@loop
def _fit(level: Array, variance: Array, error: Array, weight: Array) -> tuple[float, ...]:
    """The fields of `Line`. `misfit` is χ² for each degree of freedom."""
    count = len(level)
    for j in range(count):
        weight[j] = 1 / (error[j] * error[j])
    for _ in range(8):
        total = pivot = height = lever = slope = misfit = 0.0
        for j in range(count):
            total += weight[j]
            pivot, height = pivot + weight[j] * level[j], height + weight[j] * variance[j]
        pivot, height = pivot / total, height / total
        for j in range(count):
            pull = weight[j] * (level[j] - pivot)
            lever, slope = lever + pull * (level[j] - pivot), slope + pull * variance[j]
        slope = slope / lever if count > 1 else 0.0
        for j in range(count):
            miss = (variance[j] - height - slope * (level[j] - pivot)) / error[j]
            # Cauchy weights, narrower above the line: texture only adds.
            trust = 1 / (1 + (miss / (2.0 if miss > 0 else 2.5)) ** 2)
            weight[j] = trust / (error[j] * error[j])
            misfit += trust * miss * miss / max(count - 2, 1)
    widening = max(misfit, 1.0)
    return pivot, height, slope, math.sqrt(widening / total), math.sqrt(widening / lever), misfit


def linear_points(level: Array, variance: Array, error: Array) -> int:
    """How many lie below soft saturation: noise does not fall as the light rises, short of that."""
    surely = variance - 2 * error
    if len(level) < 5 or variance[-1] + 2 * error[-1] > 0.75 * surely.max():
        return len(level)
    kept = len(level)
    while kept > 3:
        line = Line.through(level[: kept - 1], variance[: kept - 1], error[: kept - 1])
        expected = max(line.at(level[kept - 1]), surely[: kept - 1].max())
        if variance[kept - 1] > expected - 2 * error[kept - 1]:
            break
        kept -= 1
    return kept if level[-1] - level[kept - 1] < _KNEE * (level[-1] - level[0]) else len(level)

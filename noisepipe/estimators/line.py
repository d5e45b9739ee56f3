"""variance = a·x + b through points that have errors, and where that line does not hold."""

import math
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import kernel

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
        return cls(*fit_line(level, variance, error)[0].tolist())

    def misses(self, level: Array, variance: Array, error: Array, counts: Array) -> bool:
        """By more than 6% of the variance, beyond chance."""
        return _misfit(self.at(level), variance, error, np.ascontiguousarray(counts)) > 0.06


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


@kernel
def _misfit(model: Array, variance: Array, error: Array, counts: Array) -> float:
    total, least = 0.0, (counts * variance).sum() / counts.sum() / 4
    for j in range(len(model)):
        beyond_chance = max((variance[j] - model[j]) ** 2 - 4 * error[j] ** 2, 0)
        total += counts[j] * beyond_chance / max(variance[j], least) ** 2
    return math.sqrt(total / counts.sum())


@kernel
def fit_line(level: Array, variance: Array, error: Array) -> tuple[Array, Array]:
    """Returns (the weighted mean level, the variance there, the slope, their two errors, χ² for
    each degree of freedom), and each point's share of the weight."""
    weight = 1 / (error * error)
    found = np.zeros(6)
    for _ in range(8):
        total = weight.sum()
        found[0], found[1] = (weight * level).sum() / total, (weight * variance).sum() / total
        offset = level - found[0]
        lever = (weight * offset * offset).sum()
        found[2] = (weight * offset * variance).sum() / lever if len(level) > 1 else 0
        share, found[5] = weight / total, 0
        for j in range(len(level)):
            miss = (variance[j] - found[1] - found[2] * offset[j]) / error[j]
            # Cauchy weights, narrower above the line: texture only adds.
            trust = 1 / (1 + (miss / (2.0 if miss > 0 else 2.5)) ** 2)
            weight[j] = trust / error[j] ** 2
            found[5] += trust * miss * miss / max(len(level) - 2, 1)
        found[3], found[4] = np.sqrt(1 / total), np.sqrt(1 / lever)
    found[3:5] *= np.sqrt(max(found[5], 1))
    return found, share


@kernel
def linear_points(level: Array, variance: Array, error: Array) -> int:
    """How many lie below soft saturation: noise does not fall as the light rises, short of that."""
    surely = variance - 2 * error
    if len(level) < 5 or variance[-1] + 2 * error[-1] > 0.75 * surely.max():
        return len(level)
    kept = len(level)
    while kept > 3:
        line = fit_line(level[: kept - 1], variance[: kept - 1], error[: kept - 1])[0]
        expected = max(line[1] + line[2] * (level[kept - 1] - line[0]), surely[: kept - 1].max())
        if variance[kept - 1] > expected - 2 * error[kept - 1]:
            break
        kept -= 1
    return kept if level[-1] - level[kept - 1] < _KNEE * (level[-1] - level[0]) else len(level)

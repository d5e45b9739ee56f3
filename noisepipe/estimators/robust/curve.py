"""From the bins' noise to a·x + b, and to the level at which σ is given."""

import math
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, Array
from noisepipe.estimators.line import Line, linear_points
from noisepipe.estimators.robust.belief import Belief
from noisepipe.estimators.robust.blocks import OVERLAP
from noisepipe.estimators.robust.evidence import AT_LOW
from noisepipe.estimators.robust.ground import CLIPPING
from noisepipe.estimators.robust.tiers import ALL

_COEFFICIENTS = 25  # about half of a block's 49 carry weight in a flat bin
_BY_CHANCE = 0.25  # σ: a flat field's bins lie so far apart, as its blocks' means scatter by σ/8
_UNEVEN = 0.07  # of the variance: across a real flat field it changes by up to half of this
# The model smooths over the bins, so they err in step, and the line's errors are larger than their
# scatter says. `python -m benchmarks pooling` shows the coverage that this factor gives.
_IN_STEP = 2
_SHARED = 0.8  # of the best bin's squared error is the spectrum's shape, which all bins share


class Fit(NamedTuple):
    line: Line
    kept: slice  # the bins that neither limit cuts
    error: Array  # of each bin's variance, without what all share
    shared: float  # that, as a share of the variance
    chance: Array  # the same from the count of blocks alone
    has_slope: bool
    is_nonlinear: bool


def fit_of(belief: Belief, floored: bool) -> Fit:
    """`floored` says that pixels pile up on the lowest value."""
    level, variance = belief.level, belief.variance
    counts = belief.tiers.count[belief.order, ALL]
    doubt = (belief.below + belief.above) / (2 * ERRORS_IN_95)
    chance, shared = np.sqrt(2 * OVERLAP / _COEFFICIENTS / counts), math.sqrt(_SHARED) * doubt.min()
    error = variance * np.maximum(np.sqrt(doubt**2 - shared**2), chance / 2)
    kept = slice(0, linear_points(level, variance, error))
    if floored:
        kept = slice(_cut_by_the_floor(belief, error, kept.stop), kept.stop)
    points = level[kept], variance[kept], error[kept]
    line, span = Line.through(*points), level[kept.stop - 1] - level[kept.start]
    # Levels ten σ apart say what the slope is, even if it is none.
    is_wide = span**2 > 100 * line.variance
    is_flat = span**2 < _BY_CHANCE**2 * line.variance
    least = max(3 * line.slope_error * span, _UNEVEN * line.variance)
    is_clear = not is_flat and abs(line.slope) * span > least
    has_slope = len(points[0]) > 2 and (is_wide or is_clear)
    falls = -(line.slope + 3 * line.slope_error) * span > 0.3 * line.variance
    is_nonlinear = has_slope and (falls or line.misses(*points, counts[kept]))
    line = line._replace(
        variance_error=_IN_STEP * line.variance_error, slope_error=_IN_STEP * line.slope_error
    )
    return Fit(line, kept, error, shared, chance, has_slope, is_nonlinear)


def _cut_by_the_floor(belief: Belief, error: Array, stop: int) -> int:
    """How many of the darkest bins touch the lowest value, and lie below the line of the others.
    Photon counts end at zero by themselves, and stay on it."""
    touching = np.flatnonzero(belief.tiers.others[belief.order[:stop], ALL, AT_LOW] > CLIPPING)
    first = int(np.count_nonzero(touching == np.arange(len(touching))))
    if not 0 < first <= stop - 3:
        return 0
    line = Line.through(belief.level[first:stop], belief.variance[first:stop], error[first:stop])
    level = belief.level[0]
    doubt = math.hypot(error[0], line.variance_error, line.slope_error * (level - line.pivot))
    return first if line.at(level) - belief.variance[0] > 3 * doubt else 0

"""From each pixel's sums (of its differences, levels and variances) to points and their line."""

from typing import NamedTuple

import numpy as np

from noisepipe.estimators.bins import spread_cuts
from noisepipe.estimators.line import MODEL_DOUBT, Line, linear_points
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.temporal.pairs import Model, around
from noisepipe.result import Array

_BINS = 24
_FEWEST = 30  # differences in a level bin
UNCHANGED = ("no_noise", "The frames do not differ, or too few pixels are usable.")


class Points(NamedTuple):
    level: Array
    variance: Array
    error: Array
    differences: Array


def points_of(sums: Array) -> Points:
    """Pixels are binned by their neighbours' level. A bin's own mean level and variance are then
    free of selection, however noisy each pixel is."""
    count, seen = sums[0], sums[0] > 0
    near = around((sums[1] / count).astype(np.float32), seen, 3)
    seen &= near == near
    if count[seen].sum() < _FEWEST or not sums[2][seen].any():
        raise NothingToMeasure(*UNCHANGED)
    near, (count, level, variance) = near[seen], sums[:, seen]
    quantiles = np.quantile(near, np.linspace(0.001, 0.999, 200))
    bins = min(_BINS, max(int(count.sum()) // (10 * _FEWEST), 1))
    index = np.searchsorted(spread_cuts(quantiles.astype(np.float32), bins), near)
    n, x, v = (
        np.bincount(index, weights, bins).astype(float) for weights in (count, level, variance)
    )
    x, v = x / n, v / n
    scatter = np.bincount(index, (variance - count * v[index]) ** 2, bins)  # between pixels
    error = np.hypot(np.sqrt(np.maximum(scatter, 2 * n * v * v)) / n, MODEL_DOUBT * v)
    kept = np.flatnonzero((n >= _FEWEST) & (v > 1e-6 * np.nanmax(v)))
    if not len(kept):
        raise NothingToMeasure(*UNCHANGED)
    kept = kept[np.argsort(x[kept])]
    return Points(x[kept], v[kept], error[kept], n[kept])


def line_of(points: Points) -> tuple[Line, int]:
    linear = linear_points(*points[:3])
    line = Line.through(*(column[:linear] for column in points[:3]))
    span = float(np.ptp(points.level))
    if linear < 3 or (abs(line.slope) < 3 * line.slope_error and span**2 < 100 * line.variance):
        line = line._replace(slope=0, slope_error=0)
    return line, linear


def model_of(points: Points) -> Model:
    line, least = line_of(points)[0], np.float32(points.variance.min() / 2)
    return lambda level: np.maximum(line.at(level), least)


def without_blinking(sums: Array) -> Array:
    """Pixels whose variance over all frames is far above their level's."""
    count = sums[0]
    ratio = np.cbrt(sums[2] / count / model_of(points_of(sums))(sums[1] / count))
    # Consecutive differences share a frame, so n of them have 2n/3 degrees of freedom.
    limit = np.maximum(1 + 5 * np.sqrt(1 / 3 / count), 1.15)
    return np.where(ratio < limit, sums, 0)

"""From each pixel's sums to points of variance against level, and their line."""

from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.bins import spread_cuts
from noisepipe.estimators.line import MODEL_DOUBT, Line, linear_points
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.temporal.neighbours import Correlations, around, box_mean
from noisepipe.estimators.temporal.pairs import Model
from noisepipe.estimators.temporal.stream import UNCHANGED

_BINS = 24
_FEWEST = 30  # differences in a level bin
_WELL_KNOWN = 3  # errors of a pixel's mean level, by which half the pixels differ from those around
_WIDE = 10  # σ: over such a span of levels, even a slope near zero is a finding
_SURE = 3  # standard errors


class Sums(NamedTuple):
    """Over the pairs in which each pixel was kept."""

    pairs: Array
    level: Array
    variance: Array
    steepness: Array


class Points(NamedTuple):
    level: Array
    variance: Array
    error: Array
    differences: Array
    trembling: Array  # the variance that was taken off, as it grows with the scene's slope


def points_of(sums: Sums, correlations: Correlations) -> Points:
    seen, crowding = sums.pairs > 0, correlations.crowding
    count, level, variance = (total[seen] for total in sums[:3])
    if count.sum() < _FEWEST or not variance.sum() > 0:
        raise NothingToMeasure(*UNCHANGED)
    index = _bins(sums, seen, correlations)
    n, x, v = (np.bincount(index, weights).astype(float) for weights in (count, level, variance))
    x, v = x / n, v / n
    excess = variance - count * v[index]
    trembling = _trembling(sums, seen, index, v, crowding)
    # Between pixels, but no less than normal noise gives: consecutive differences share a frame.
    normal = np.bincount(index, 3 * count - 1) * v * v
    error = np.sqrt(crowding * np.maximum(np.bincount(index, excess**2), normal)) / n
    trembling = np.minimum(trembling, 0.9 * v)
    v = v - trembling
    error = np.sqrt(error**2 + (MODEL_DOUBT * v) ** 2 + (trembling / 2) ** 2)
    kept = np.flatnonzero((n >= _FEWEST) & (v > 1e-12 * np.nanmax(v)))
    if not len(kept):
        raise NothingToMeasure(*UNCHANGED)
    kept = kept[np.argsort(x[kept])]
    return Points(x[kept], v[kept], error[kept], n[kept], trembling[kept])


def _bins(sums: Sums, seen: Array, correlations: Correlations) -> Array:
    """Pixels are binned by their neighbours' level, unless their own is known far better. A bin's
    mean level and variance are then free of selection, however noisy each pixel is."""
    image = (sums.level / sums.pairs).astype(np.float32)
    own, level = image[seen], around(image)[seen]
    noise = float((sums.variance[seen] / sums.pairs[seen] / (sums.pairs[seen] + 1)).mean())
    # The covariance of the two levels that noise alone can make: what neighbours share, and chance.
    shared = max(correlations.down + correlations.across, 0)
    by_noise = noise * (shared + _SURE * np.sqrt(correlations.crowding / len(own)))
    if np.median(np.abs(own - level)) > _WELL_KNOWN * np.sqrt(noise):
        level = own
    elif (own - own.mean()).astype(float) @ (level - level.mean()) / len(own) <= by_noise:
        return np.zeros(len(own), int)  # a flat field, in which pulses would feign a slope
    # As many differences as make a bin's variance as sure as 300 normal ones do.
    sure = 3 * sums.variance.sum() ** 2 / (sums.variance[seen] ** 2 / sums.pairs[seen]).sum()
    bins = int(np.clip(min(sure, sums.pairs.sum()) // (10 * _FEWEST), 1, _BINS))
    quantiles = np.sort(level)[(np.linspace(0.001, 0.999, 200) * len(level)).astype(int)]
    return np.searchsorted(spread_cuts(quantiles, bins), level)


def _trembling(sums: Sums, seen: Array, index: Array, v: Array, crowding: float) -> Array:
    """A scene that trembles by s, each part in its own way, adds s² times its squared slope.
    Among pixels of one level, regression gives s²; what that adds to each bin is returned."""
    count = sums.pairs[seen]
    n = np.bincount(index, count)

    def centred(means: Array) -> Array:
        return np.asarray(means - (np.bincount(index, count * means) / n)[index])

    steepness = (box_mean(sums.steepness, 3) / box_mean(sums.pairs, 3))[seen]
    level, steep = centred(sums.level[seen] / count), centred(steepness)
    excess = sums.variance[seen] / count - v[index]
    # Steep pixels may be the brighter ones of their bin, which is no trembling.
    tilt = np.bincount(index, count * level * steep) / np.bincount(index, count * level**2)
    steep -= np.nan_to_num(tilt)[index] * level
    weight = np.where(v[index] > 0, count / v[index] ** 2, 0) * steep
    terms = weight * excess
    if not terms.sum() > _SURE * np.sqrt(crowding * (terms @ terms)):
        return np.zeros_like(v)
    amount = terms.sum() / (weight @ steep)
    return np.asarray(amount * np.maximum(np.bincount(index, count * steepness) / n, 0))


class Fit(NamedTuple):
    line: Line  # without a slope, its error is zero
    linear: int  # how many points lie below saturation
    misses: bool


def fit_of(points: Points) -> Fit:
    linear = linear_points(*points[:3])
    level, variance, error, count, _ = (column[:linear] for column in points)
    line = Line.through(level, variance, error)
    # A point that is low by chance has a small error too, and would draw the line down.
    expected = error * np.clip(line.at(level) / variance, 0.5, 2)
    is_narrow = np.ptp(points.level) ** 2 < _WIDE**2 * line.variance
    if linear < 3 or (is_narrow and abs(line.slope) < _SURE * line.slope_error):
        share = count / count.sum()
        mean_error = float(np.linalg.norm(share * error))
        line = Line(float(share @ level), float(share @ variance), 0, mean_error, 0, 0)
    else:
        line = Line.through(level, variance, expected)
    # Among many points, one in twenty is two errors off. Three are beyond chance.
    return Fit(
        line, linear, line.misses(level, variance, np.maximum(error, expected) * _SURE / 2, count)
    )


def model_of(points: Points) -> Model:
    line, least = fit_of(points).line, np.float32(points.variance.min() / 2)
    return lambda level: np.maximum(line.at(level), least)

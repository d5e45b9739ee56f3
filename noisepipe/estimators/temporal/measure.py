"""Sums for each pixel of a bounded sample, streamed over the frames, and the line through them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pydantic import Field

from noisepipe.estimators.method import Method, NothingToMeasure
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.remarks import NARROW_RANGE, NONLINEAR
from noisepipe.estimators.robust import measure as robust
from noisepipe.estimators.robust.sample import lattices
from noisepipe.estimators.robust.solve import MODEL_DOUBT, Line, linear_points
from noisepipe.estimators.robust.values import Values, survey_values
from noisepipe.estimators.sample import (
    CONSTANT,
    NO_DATA,
    OUT_OF_RANGE,
    too_small,
    with_missing_as_nan,
)
from noisepipe.estimators.temporal.pairs import Model, around, compare
from noisepipe.result import Array, Curve, Estimate, Remark, remarked
from noisepipe.validation import Checked

_BINS = 24
_FEWEST = 30  # differences in a level bin
_SMALLEST = 8
_CLIP_MARGIN = 3  # σ
_UNCHANGED = ("no_noise", "The frames do not differ, or too few pixels are usable.")


class Options(Checked):
    sample: int = Field(1 << 19, ge=1 << 14, le=1 << 24)
    """Frames of more pixels are measured on this many, in patches on an even lattice."""


class _Points(NamedTuple):
    level: Array
    variance: Array
    error: Array
    differences: Array


def measure(plane: Plane, options: Options) -> Estimate:
    if len(plane.shape) < 3 or plane.shape[0] < 2:
        raise NothingToMeasure("no_frames", "It has no time or frame axis with two frames or more.")
    if min(plane.shape[1:]) < _SMALLEST:
        raise too_small(plane, _SMALLEST)
    stream = _Stream(plane, options.sample)
    sums, model, pairs, usable = np.zeros((3, *stream.shape)), None, 0, 0
    for first, second in pairwise(stream):
        if np.array_equal(first, second, equal_nan=True):  # a frame that was written twice
            continue
        if model is None:
            for _ in range(3):  # the first pair, until what moves is out of its model
                level, variance, still = compare(first, second, model)
                model = _as_model(_points(np.where(still, [still, level, variance], 0)))
        assert model is not None
        level, variance, still = compare(first, second, model)
        usable += int(np.count_nonzero(level == level))
        still &= stream.unclipped(level, model)
        sums += np.where(still, [still, level, variance], 0)
        pairs += 1
    if model is None:
        raise NothingToMeasure(*_UNCHANGED)
    sums = _without_blinking(sums)
    estimate = _estimate(sums, stream.values)
    share = float(sums[0].sum() / usable)
    diagnostics = {"frames": pairs + 1, "usable_fraction": share, **estimate.diagnostics}
    return _checked(replace(estimate, diagnostics=diagnostics), plane, share)


class _Stream:
    """The sampled frames in the first one's units, with NaN for what is missing."""

    def __init__(self, plane: Plane, budget: int) -> None:
        self._plane = plane
        self._lattices = lattices((range(plane.shape[1]), range(plane.shape[2])), budget)
        self.shape = tuple(map(len, self._lattices))
        self.values: Values

    def __iter__(self) -> Iterator[Array]:
        nodata, saturation = self._plane.limits.bounds(self._plane.dtype)
        rows, columns = self._lattices
        cause = NO_DATA
        for pixels in self._plane.frames(*(np.maximum.accumulate(s) for s in self._lattices)):
            frame = with_missing_as_nan(pixels, nodata)
            frame[rows < 0] = frame[:, columns < 0] = np.nan
            if not hasattr(self, "values"):
                values = survey_values(frame, np.nan, saturation)
                if not 1e-150 < values.unit < 1e150:  # such as a blank first frame
                    cause = (
                        NO_DATA
                        if values.low == np.inf
                        else CONSTANT
                        if values.low_gap == np.inf
                        else OUT_OF_RANGE
                    )
                    continue
                self.values = values
            values = self.values
            if values.low_piles_up and values.low_gap > 5 * values.unit:  # undeclared fill
                frame[frame == values.low] = np.nan
            scaled = ((frame - np.float64(values.centre)) / values.unit).astype(np.float32)
            yield np.where(np.abs(scaled) < 1e15, scaled, np.float32(np.nan))
        if not hasattr(self, "values"):
            raise NothingToMeasure(*cause)

    def unclipped(self, level: Array, model: Model) -> Array | bool:
        """By the neighbours' level, so that a pixel's own noise does not decide."""
        values = self.values
        low, high = ((v - values.centre) / values.unit for v in (values.low, values.high))
        read = float(np.sqrt(model(np.array(low))))
        floored = values.low_piles_up and read > values.low_gap / values.unit
        if not (floored or values.high_piles_up):
            return True
        near = around(level, level == level, 3)
        clear = near > low + _CLIP_MARGIN * read if floored else near == near
        if values.high_piles_up:
            clear &= (near < high - _CLIP_MARGIN * np.sqrt(model(near))) & (level < high)
        return clear if np.count_nonzero(clear) > 0.02 * clear.size else True


def _points(sums: Array) -> _Points:
    """Pixels are binned by their neighbours' level. A bin's own mean level and variance are then
    free of selection, however noisy each pixel is."""
    count, seen = sums[0], sums[0] > 0
    near = around((sums[1] / count).astype(np.float32), seen, 3)
    seen &= near == near
    if count[seen].sum() < _FEWEST or not sums[2][seen].any():
        raise NothingToMeasure(*_UNCHANGED)
    near, (count, level, variance) = near[seen], sums[:, seen]
    quantiles = np.quantile(near, np.linspace(0.001, 0.999, 200))
    reached = 0.6 * np.linspace(0, 1, 200) + 0.4 * (quantiles - quantiles[0]) / max(
        np.ptp(quantiles), 1e-30
    )
    bins = min(_BINS, max(int(count.sum()) // (10 * _FEWEST), 1))
    index = np.searchsorted(np.interp(np.arange(1, bins) / bins, reached, quantiles), near)
    n, x, v = (
        np.bincount(index, weights, bins).astype(float) for weights in (count, level, variance)
    )
    x, v = x / n, v / n
    scatter = np.bincount(index, (variance - count * v[index]) ** 2, bins)  # between pixels
    error = np.hypot(np.sqrt(np.maximum(scatter, 2 * n * v * v)) / n, MODEL_DOUBT * v)
    kept = np.flatnonzero((n >= _FEWEST) & (v > 1e-6 * np.nanmax(v)))
    if not len(kept):
        raise NothingToMeasure(*_UNCHANGED)
    kept = kept[np.argsort(x[kept])]
    return _Points(x[kept], v[kept], error[kept], n[kept])


def _line(points: _Points) -> tuple[Line, int]:
    linear = linear_points(*points[:3])
    line = Line.through(*(column[:linear] for column in points[:3]))
    span = float(np.ptp(points.level))
    if linear < 3 or (abs(line.slope) < 3 * line.slope_error and span**2 < 100 * line.variance):
        line = line._replace(slope=0, slope_error=0)
    return line, linear


def _as_model(points: _Points) -> Model:
    line, least = _line(points)[0], np.float32(points.variance.min() / 2)
    return lambda level: np.maximum(line.at(level), least)


def _without_blinking(sums: Array) -> Array:
    """Pixels whose variance over all frames is far above their level's."""
    count = sums[0]
    ratio = np.cbrt(sums[2] / count / _as_model(_points(sums))(sums[1] / count))
    # Consecutive differences share a frame, so n of them have 2n/3 degrees of freedom.
    limit = np.maximum(1 + 5 * np.sqrt(1 / 3 / count), 1.15)
    return np.where(ratio < limit, sums, 0)


def _estimate(sums: Array, values: Values) -> Estimate:
    points = _points(sums)
    (line, linear), (centre, unit) = _line(points), values[:2]
    levels = (sums[1] / sums[0])[sums[0] > 0]
    if linear < len(points.level):
        levels = levels[levels <= points.level[linear]]
    level = max(float(np.median(levels)), float(points.level[0]))
    variance = max(float(line.at(level)), float(points.variance.min()) / 2)
    error = math.hypot(line.variance_error, line.slope_error * (level - line.pivot))
    to_zero = centre / unit + line.pivot
    estimate = Estimate(
        status="ok",
        a=line.slope * unit,
        b=(line.variance - line.slope * to_zero) * unit**2,
        level=centre + level * unit,
        sigma=math.sqrt(variance) * unit,
        sigma_error=error / (2 * math.sqrt(variance)) * unit,
        a_error=line.slope_error * unit or None,
        b_error=math.hypot(line.variance_error, line.slope_error * to_zero) * unit**2,
        curve=Curve(
            centre + points.level * unit,
            np.sqrt(points.variance) * unit,
            points.differences.astype(int),
        ),
    )
    remarks = [] if line.slope_error else [NARROW_RANGE]
    misses = np.abs(points.variance - line.at(points.level)) - 2 * points.error
    scale = np.maximum(points.variance, line.variance / 2)
    if (
        np.average((misses.clip(0) / scale)[:linear] ** 2, weights=points.differences[:linear])
        > 0.06**2
    ):
        remarks.append(NONLINEAR)
    if linear < len(points.level):
        remarks.append(Remark("clipped", "Saturated levels were left out.", doubt=False))
    return remarked(estimate, *remarks)


def _checked(estimate: Estimate, plane: Plane, share: float) -> Estimate:
    """One frame's noise is this noise plus the fixed pattern, so it cannot be less."""
    remarks = [Remark("moving", "Most pixels move, blink or clip.")] if share < 0.25 else []
    with suppress(NothingToMeasure):
        single = robust.measure(plane.frame(0), robust.Options())
        a, b, level, sigma, error = (
            float(v or 0)
            for v in (estimate.a, estimate.b, single.level, single.sigma, single.sigma_error)
        )
        if sigma:
            ratio = (a * level + b) / sigma**2
            doubt = 2 * error / sigma
            if not {"textured", "few_blocks"} & set(single.flags):
                found = {
                    "fixed_pattern_share": max(1 - ratio, 0),
                    "fixed_pattern_share_error": doubt * ratio,
                }
                estimate = replace(estimate, diagnostics={**estimate.diagnostics, **found})
            if ratio > 1.15 + 3 * doubt:
                remarks.append(
                    Remark(
                        "moving", "Frames differ by more than one frame's noise: the scene changes."
                    )
                )
            remarks += [
                Remark(flag, "One frame alone is flagged so too.")
                for flag in single.flags
                if flag in ("quantized", "not_sensor_data") and single.status != "ok"
            ]
    return remarked(estimate, *remarks)


METHOD = Method("temporal", 1, Options, measure, over_frames=True)

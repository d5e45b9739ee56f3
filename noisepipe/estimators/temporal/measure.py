"""Sums for each pixel, streamed over the frames, and the result."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from pydantic import Field

from noisepipe.estimators.method import Method, NothingToMeasure
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.remarks import DOUBTFUL, FEW_BLOCKS, NARROW_RANGE, NONLINEAR
from noisepipe.estimators.robust import measure as robust
from noisepipe.estimators.robust.values import Values
from noisepipe.estimators.sample import too_small
from noisepipe.estimators.temporal.curve import (
    UNCHANGED,
    line_of,
    model_of,
    points_of,
    without_blinking,
)
from noisepipe.estimators.temporal.pairs import compare
from noisepipe.estimators.temporal.stream import Stream
from noisepipe.result import Array, Curve, Estimate, Remark, remarked
from noisepipe.validation import Checked

_SMALLEST = 8
_CHANGING = Remark("moving", "Frames differ by more than one frame's noise: the scene changes.")
_UNSTEADY = Remark("moving", "Some frames differ by far more than others, which raises the figure.")


class Options(Checked):
    sample: int = Field(1 << 19, ge=1 << 14, le=1 << 24)
    """Frames of more pixels are measured on this many, in patches on an even lattice."""


def measure(plane: Plane, options: Options) -> Estimate:
    if len(plane.shape) < 3 or plane.shape[0] < 2:
        raise NothingToMeasure("no_frames", "It has no time or frame axis with two frames or more.")
    if min(plane.shape[1:]) < _SMALLEST:
        raise too_small(plane, _SMALLEST)
    stream = Stream(plane, options.sample)
    sums, model, usable = np.zeros((3, *stream.shape)), None, 0
    by_pair = []
    for first, second in pairwise(stream):
        if np.array_equal(first, second, equal_nan=True):  # a frame that was written twice
            continue
        if model is None:
            for _ in range(3):  # the first pair, until what moves is out of its model
                level, variance, still = compare(first, second, model)
                model = model_of(points_of(np.where(still, [still, level, variance], 0)))
        assert model is not None
        level, variance, still = compare(first, second, model)
        usable += int(np.count_nonzero(level == level))
        still &= stream.unclipped(level, model)
        terms = np.where(still, [still, level, variance], 0)
        sums += terms
        by_pair.append(terms.sum(axis=(1, 2), dtype=np.float64))
    if model is None:
        raise NothingToMeasure(*UNCHANGED)
    sums = without_blinking(sums)
    estimate = _estimate(sums, stream.values)
    if _pairs_disagree(np.array(by_pair), estimate, stream.values):
        estimate = remarked(estimate, _UNSTEADY)
    share = float(sums[0].sum() / usable)
    diagnostics = {"frames": len(by_pair) + 1, "usable_fraction": share, **estimate.diagnostics}
    return _checked(replace(estimate, diagnostics=diagnostics), plane, share)


def _estimate(sums: Array, values: Values) -> Estimate:
    points = points_of(sums)
    (line, linear), (centre, unit) = line_of(points), values[:2]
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
    if error / (2 * variance) > DOUBTFUL:
        remarks.append(FEW_BLOCKS)
    if line.misses(*(column[:linear] for column in points)):
        remarks.append(NONLINEAR)
    if linear < len(points.level):
        remarks.append(Remark("clipped", "Saturated levels were left out.", doubt=False))
    return remarked(estimate, *remarks)


def _pairs_disagree(by_pair: Array, estimate: Estimate, values: Values) -> bool:
    """A jump in focus or position reaches every pixel of a pair, so none stands out as moving.
    The usual pair then lies below the mean of all."""
    count, level, variance = by_pair[by_pair[:, 0] > 0].T
    stored = values.centre + level / count * values.unit
    ratio = variance / count / np.maximum((estimate.a or 0) * stored + (estimate.b or 0), 1e-300)
    chance = 3 * math.sqrt(2 / np.median(count))
    quartile, median = np.quantile(ratio / np.average(ratio, weights=count), [0.25, 0.5])
    return bool(median < 0.93 - chance or quartile < 0.8 - chance)


def _checked(estimate: Estimate, plane: Plane, share: float) -> Estimate:
    """One frame's noise is this noise plus the fixed pattern, so it cannot be less."""
    remarks = [Remark("moving", "Most pixels move, blink or clip.")] if share < 0.25 else []
    try:
        single = robust.measure(plane.frame(0), robust.Options())
    except NothingToMeasure:
        return remarked(estimate, *remarks)
    a, b, level, sigma, error = (
        float(v or 0)
        for v in (estimate.a, estimate.b, single.level, single.sigma, single.sigma_error)
    )
    if not sigma:
        return remarked(estimate, *remarks)
    ratio, doubt = (a * level + b) / sigma**2, 2 * error / sigma
    if not {"textured", "few_blocks"} & set(single.flags):
        found = {
            "fixed_pattern_share": max(1 - ratio, 0),
            "fixed_pattern_share_error": doubt * ratio,
        }
        estimate = replace(estimate, diagnostics={**estimate.diagnostics, **found})
    if ratio > 1.15 + 3 * doubt:
        remarks.append(_CHANGING)
    remarks += [
        Remark(flag, "One frame alone is flagged so too.")
        for flag in single.flags
        if flag in ("quantized", "not_sensor_data") and single.status != "ok"
    ]
    return remarked(estimate, *remarks)


METHOD = Method("temporal", 2, Options, measure, over_frames=True)

"""The result: the noise of the main series of frames, with its interval."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Curve, Estimate, Remark, remarked
from noisepipe.common.validation import Checked
from noisepipe.estimators.line import Line, line_diagnostics
from noisepipe.estimators.method import Method, NothingToMeasure
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.remarks import FEW_BLOCKS, NARROW_RANGE, NONLINEAR
from noisepipe.estimators.robust import robust
from noisepipe.estimators.robust.values import Values
from noisepipe.estimators.sample import too_small
from noisepipe.estimators.temporal import doubts
from noisepipe.estimators.temporal.curve import Fit, Points, Sums, fit_of, model_of, points_of
from noisepipe.estimators.temporal.interval import Doubt, by_chance, with_interval
from noisepipe.estimators.temporal.lags import sharing
from noisepipe.estimators.temporal.neighbours import cell_sums
from noisepipe.estimators.temporal.series import in_series
from noisepipe.estimators.temporal.stream import UNCHANGED, fresh_frames, lattices
from noisepipe.estimators.temporal.tally import Tally

_OWN_BIAS = 0.005  # of the variance: the line trusts low points more, and reads about this low
_PARTS = 4  # along each side, to see whether the noise is even
_SURE = 4  # standard errors, for the furthest of those parts
_CLIPPED = Remark("clipped", "Clipped or saturated levels were left out.", doubt=False)
_SHARED = Remark("correlated", "Frames share noise, which was allowed for.", doubt=False)
_UNEVEN = Remark("uneven", "Parts of the frame differ in noise at one level.", doubt=False)
_KINDS = Remark("uneven", "The frames are of several kinds: one was measured.", doubt=False)


class Options(Checked):
    sample: int = Field(1 << 19, ge=1 << 14, le=1 << 24)
    """Frames of more pixels are measured on this many, in patches on an even lattice."""


class _Reading(NamedTuple):
    """At the typical level, in the tally's units."""

    level: float
    variance: float
    error: float  # relative, as are the next two
    off_line: float  # how far the points there lie from the line, beyond chance
    trembling: float


def measure(plane: Plane, options: Options) -> Estimate:
    if len(plane.shape) < 3 or plane.shape[0] < 2:
        raise NothingToMeasure("no_frames", "It has no time or frame axis with two frames or more.")
    if not min(plane.shape):
        raise too_small(plane, 1)
    tallies = _tallies(plane, options.sample)
    tally = max(tallies, key=lambda tally: tally.noise_power)
    assert tally.values is not None
    seen = tally.evidence
    points = points_of(tally.sums, seen.correlations)
    shared = sharing(tally.clip, model_of(points))
    estimate, reading = _estimate(tally, points, tally.values, shared.factor)
    if len(tallies) > 1:
        estimate = remarked(estimate, _KINDS)
    estimate, bounds = _beside_one_frame(estimate, plane.frame(tally.start))
    reasons = [
        Doubt(NONLINEAR, min(1 + reading.off_line, 1), max(1 + reading.off_line, 1)),
        *doubts.of_the_scene(seen, tally.sums.pairs.size, reading.trembling),
        doubts.of_pulses(seen, reading.variance),
        doubts.of_sharing(shared, bounds and bounds[1]),
        *([doubts.of_one_frame(bounds, seen)] if bounds else []),
    ]
    # Trembling widens the points' errors too.
    cause = doubts.MOVES if reading.trembling > reading.error else FEW_BLOCKS
    chance = by_chance(cause, math.hypot(reading.error, shared.error, _OWN_BIAS))
    return with_interval(estimate, chance, reasons)


def _tallies(plane: Plane, budget: int) -> list[Tally]:
    """One for each series that has noise in it."""
    where = lattices(plane.shape[1], plane.shape[2], budget)
    saturation = plane.limits.bounds(plane.dtype)[1]
    slots: dict[int, Tally] = {}
    for slot, start, frame in in_series(fresh_frames(plane, where)):
        if slot not in slots or slots[slot].start != start:
            slots[slot] = Tally(start, where, saturation, plane.shape[0])
        slots[slot].add(frame)
    for tally in slots.values():
        tally.finish()
    if found := [tally for tally in slots.values() if tally.noise_power > 0]:
        return found
    raise NothingToMeasure(*UNCHANGED)


def _estimate(
    tally: Tally, points: Points, values: Values, factor: float
) -> tuple[Estimate, _Reading]:
    """`factor` makes up for the noise that consecutive frames share."""
    line, linear, misses = fit = fit_of(points)
    reading = _reading(tally.sums, points, fit)
    centre, unit = values[:2]
    square, to_zero = factor * unit**2, centre / unit + line.pivot
    estimate = Estimate(
        status="ok",
        a=line.slope * factor * unit,
        b=(line.variance - line.slope * to_zero) * square,
        level=centre + reading.level * unit,
        sigma=math.sqrt(reading.variance * square),
        a_error=line.slope_error * factor * unit or None,
        b_error=math.hypot(line.variance_error, line.slope_error * to_zero) * square,
        curve=Curve(
            centre + points.level * unit,
            np.sqrt(points.variance * square),
            points.differences.astype(int),
        ),
        diagnostics={
            "frames": tally.frames,
            "usable_fraction": tally.sums.pairs.sum() / tally.present,
            "correlation_t": 1 - 1 / factor,
            **line_diagnostics(line, centre, unit, factor),
        },
    )
    remarks = {
        NARROW_RANGE: not line.slope_error,
        NONLINEAR: misses,
        _SHARED: factor > 1 + OK_WITHIN,
        _CLIPPED: linear < len(points.level) or tally.left_out_clipped,
        _UNEVEN: _is_uneven(tally.sums, points, line, tally.evidence.correlations.crowding),
    }
    return remarked(estimate, *(remark for remark, holds in remarks.items() if holds)), reading


def _reading(sums: Sums, points: Points, fit: Fit) -> _Reading:
    """Off the line, unless that misses the points."""
    line, linear, misses = fit
    levels = (sums.level / sums.pairs)[sums.pairs > 0]
    if linear < len(points.level):
        levels = levels[levels <= max(points.level[linear], levels.min())]
    level = max(float(np.median(levels)), float(points.level[0])) if line.slope else line.pivot
    near, near_error, trembling = (
        float(np.interp(level, points.level, column))
        for column in (points.variance, points.error, points.trembling)
    )
    variance = float(line.at(level))
    if (misses and line.slope) or variance < points.variance.min() / 2:
        return _Reading(level, near, near_error / near, 0, trembling / near)
    error = math.hypot(line.variance_error, line.slope_error * (level - line.pivot))
    beyond = max((near - variance) ** 2 - (ERRORS_IN_95 * near_error) ** 2, 0) if line.slope else 0
    off_line = math.copysign(math.sqrt(beyond), near - variance) / variance
    return _Reading(level, variance, error / variance, off_line, trembling / variance)


def _is_uneven(sums: Sums, points: Points, line: Line, crowded: float) -> bool:
    """Whether σ in some part of the frame is surely further off the curve than `ok` allows."""
    level = np.nan_to_num(sums.level / sums.pairs)
    off_line = np.interp(level, points.level, points.variance - line.at(points.level))
    expected = np.maximum(line.at(level) + off_line, 0) * sums.pairs
    excess = sums.variance - expected * sums.variance.sum() / expected.sum()
    off, scatter, size, weight = cell_sums(
        np.array([excess, excess**2, expected, expected**2]), _PARTS
    )
    # A part that happens to hold no pulse has little scatter of its own.
    error = np.sqrt(crowded * np.maximum(scatter, weight * scatter.sum() / weight.sum()))
    return bool((np.abs(off) - _SURE * error > 2 * OK_WITHIN * size).any())


def _beside_one_frame(
    estimate: Estimate, frame: Plane
) -> tuple[Estimate, tuple[float, float] | None]:
    """Adds what `robust` learns from one frame, and gives that frame's bounds on the variance."""
    single = None
    with suppress(NothingToMeasure):
        single = robust.measure(frame, robust.Options())
    if single is None or single.level is None or not single.sigma or not single.sigma > 0:
        return estimate, None
    variance = (estimate.a or 0) * single.level + (estimate.b or 0)
    if "nonlinear" in estimate.flags or not variance > 0:
        variance = float(np.interp(single.level, *estimate.curve[:2])) ** 2
    low, high = doubts.bounds_of(single, variance)
    own = single.sigma * single.sigma / variance
    if own > 0 and low / own > (1 - OK_WITHIN) ** 2 and high / own < (1 + OK_WITHIN) ** 2:
        found = {
            "fixed_pattern_share": max(1 - 1 / own, 0),
            "fixed_pattern_share_error": (high - low) / (2 * ERRORS_IN_95) / own / own,
        }
        estimate = replace(estimate, diagnostics={**estimate.diagnostics, **found})
    remarks = [
        Remark(flag, "One frame alone is flagged so too.")
        for flag in single.flags
        if flag in ("quantized", "not_sensor_data") and single.status != "ok"
    ]
    return remarked(estimate, *remarks), (low, high)


METHOD = Method("temporal", 3, Options, measure, over_frames=True)

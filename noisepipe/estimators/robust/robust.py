"""The result and its uncertainty."""

import math
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Array, Curve, Estimate, remarked
from noisepipe.common.validation import Checked
from noisepipe.estimators.line import line_diagnostics
from noisepipe.estimators.method import Method
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.robust.analysis import Analysis
from noisepipe.estimators.robust.belief import Belief
from noisepipe.estimators.robust.curve import Fit, fit_of
from noisepipe.estimators.robust.diagnostics import block_weights, diagnostics_of
from noisepipe.estimators.robust.interval import Interval, interval_at
from noisepipe.estimators.robust.remarks import is_coarse, remarks_on

_ALIKE = 1.3  # the ratio within which two intervals are about as wide
_PICKS = 4000  # blocks whose levels stand for all


class Options(Checked):
    sample: int = Field(1 << 20, ge=1 << 14, le=1 << 26)
    """A plane of more pixels is measured on this many: patches spread evenly, and the flattest."""
    maps: bool = False
    """Also give each block's weight."""


class _Levels(NamedTuple):
    low: float
    median: float
    high: float


def measure(plane: Plane, options: Options) -> Estimate:
    return estimate_of(Analysis(plane, options.sample), options.maps)


def estimate_of(analysis: Analysis, maps: bool = False) -> Estimate:
    belief, values = analysis.beliefs[0], analysis.evidence.values
    centre, unit = values[:2]
    fit = fit_of(belief, bool(values.low_piles_up))
    usable = np.zeros(len(belief.level), bool)
    usable[fit.kept] = True
    levels = _levels(analysis, usable)
    found = interval_at(levels.median, analysis.beliefs)
    # Where texture hides the noise at the usual level, give it where the ground is flat.
    if moved := not _is_narrow(found):
        widths = belief.below + belief.above
        there = _levels(analysis, usable & (widths <= _ALIKE * widths[usable].min()))
        narrower = interval_at(there.median, analysis.beliefs)
        if moved := _width(narrower) * _ALIKE < _width(found):
            levels, found = there, narrower
    if is_coarse(analysis):
        found, fit = _plain_mean(analysis, found), fit._replace(has_slope=False, is_nonlinear=False)

    sigma, low, high = (unit * math.sqrt(variance) for variance in found)
    low = 0 if _is_upper_bound(belief, levels.median, found) else low
    estimate = Estimate(
        status="ok",
        level=centre + levels.median * unit,
        sigma=sigma,
        sigma_low=low,
        sigma_high=high,
        sigma_error=(high - low) / (2 * ERRORS_IN_95),
        **_line(fit, levels.median, found, centre, unit),
        curve=Curve(
            centre + belief.level * unit,
            np.sqrt(belief.variance) * unit,
            belief.tiers.count[belief.order, 2].astype(int),
        ),
        diagnostics={
            "level_min": centre + levels.low * unit,
            "level_max": centre + levels.high * unit,
            **line_diagnostics(fit.line, centre, unit),
            **diagnostics_of(analysis, fit, levels.median),
        },
        maps=analysis.maps(block_weights(analysis, fit)) if maps else None,
    )
    return remarked(estimate, *remarks_on(analysis, fit, estimate, moved))


def _levels(analysis: Analysis, usable: Array) -> _Levels:
    """Of the blocks in the `usable` bins."""
    belief, evidence = analysis.beliefs[0], analysis.evidence
    wanted = np.zeros(len(usable) + 1, bool)
    wanted[belief.order] = usable
    step = len(evidence.blocks.level) // _PICKS | 1
    inside, typical = wanted.take(evidence.ground.bins[::step]), analysis.typical()
    if typical is not None and (inside & typical[::step]).any():
        inside &= typical[::step]
    own = belief.level[usable]
    levels = evidence.blocks.level[::step][inside] if inside.any() else own.copy()
    levels.sort()
    low, median, high = (
        float(levels[int(share * (len(levels) - 1))]) for share in (0.005, 0.5, 0.995)
    )
    # A block that holds a few photons has a coarse level, often zero. A bin's mean has not.
    first, last = own[0], own[-1]
    return _Levels(min(low, first), min(max(median, first), last), max(high, last))


def _width(found: Interval) -> float:
    return math.log(found.high / found.low)


def _is_narrow(found: Interval) -> bool:
    low, high = (math.sqrt(end / found.variance) for end in found[1:])
    return low > 1 - OK_WITHIN and high < 1 + OK_WITHIN


def _is_upper_bound(belief: Belief, level: float, found: Interval) -> bool:
    """No floor shows: the noise may be less than half the power at the highest frequencies."""
    floor = np.interp(level, belief.level, belief.tiers.power[belief.order, 1, -1])
    return bool(found.low < min(floor, found.variance) / 2)


def _plain_mean(analysis: Analysis, found: Interval) -> Interval:
    """Below one step the variance swings with the level, and the flattest blocks are those on a
    step. So take all that hold no more than rounding."""
    blocks, step = analysis.evidence.blocks, analysis.evidence.tiers.step
    usable = analysis.evidence.ground.bins >= 0
    calm = usable & (blocks.coarse < step**2)
    variance = float(blocks.fine[calm if calm.any() else usable].mean())
    return Interval(variance, min(found.low, variance), max(found.high, variance))


def _line(fit: Fit, level: float, found: Interval, centre: float, unit: float) -> dict[str, Any]:
    """a, b and their errors, in stored values. Where the line holds, it passes through σ."""
    line = fit.line
    significance = abs(line.slope) / line.slope_error if fit.has_slope else 0
    # A slope within its error of zero is shrunk to it: texture more likely made it than light.
    slope = line.slope * (1 - significance**-4) if significance > 1 else 0.0
    pivot, variance = (line.pivot, line.variance) if fit.is_nonlinear else (level, found.variance)
    # Scaled to σ, not shifted: a shift of 1% at a bright level could exceed the read noise.
    if slope > 0 and level > line.pivot and not fit.is_nonlinear:
        slope *= variance / (line.variance + slope * (level - line.pivot))
    intercept = variance - slope * (centre / unit + pivot)
    lever = line.slope_error * (centre / unit + line.pivot) if fit.has_slope else 0
    slope_error = math.hypot(line.slope_error, slope * fit.shared)
    return {
        "a": slope * unit,
        "b": intercept * unit**2,
        "a_error": slope_error * unit if fit.has_slope else None,
        "b_error": math.hypot(line.variance_error, lever, intercept * fit.shared) * unit**2,
    }


METHOD = Method("robust", 2, Options, measure, uses_siblings=True)

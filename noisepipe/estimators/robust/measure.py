"""The result and its uncertainty."""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from noisepipe.estimators.method import Method
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.remarks import NARROW_RANGE, NONLINEAR
from noisepipe.estimators.robust import flatness as f
from noisepipe.estimators.robust import remarks as r
from noisepipe.estimators.robust.analysis import Analysis
from noisepipe.estimators.robust.solve import COARSE, Solution
from noisepipe.result import Array, Curve, Estimate, Remark, remarked
from noisepipe.validation import Checked

_LEAST_ERROR = 0.004  # of the variance: the method's own bias
# The three highest coefficients of the first row, less those of the next two; and so for columns
_EXCESS = np.outer([1, -0.5, -0.5, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 1, 1]) / 3
_STRIPES = np.array([_EXCESS.ravel(), _EXCESS.T.ravel()])
_MANY_IMPULSES = 0.005
_IMPULSES = Remark("outliers", "Many lone pixels were left out; they may be part of the noise.")


class Options(Checked):
    sample: int = Field(1 << 20, ge=1 << 14, le=1 << 26)
    """A plane of more pixels is measured on this many, in patches on an even lattice."""
    maps: bool = False
    """Also give each block's weight."""


class _Model(NamedTuple):
    """In the sample's units."""

    level: float
    variance: float
    slope: float | None  # None if the levels are too close
    slope_error: float = 0


def measure(plane: Plane, options: Options) -> Estimate:
    return estimate_of(Analysis(plane, options.sample), options.maps)


def estimate_of(analysis: Analysis, maps: bool = False) -> Estimate:
    found, blocks, values = analysis.solution, analysis.blocks, analysis.values
    line, points, (centre, unit) = found.line, found.points, values[:2]
    step, floor = values.step / unit, (values.low - centre) / unit
    at_floor = float(found.shares @ points.means[: found.linear, f.AT_FLOOR])
    counts_photons = (
        0.7 < line.slope / step < 1.5
        and values.high - values.low > 1.5 * values.step
        and abs(line.at(floor)) < 0.3 * line.variance
    )
    is_coarse = sorted(points.variance.tolist())[len(points.level) // 2] < (COARSE * step) ** 2
    is_quiet = is_coarse or line.variance < (COARSE * step) ** 2
    usable = found.usable | f.quiet_blocks(blocks, step) if is_quiet else found.usable
    levels = blocks.level[usable]
    ranks = [int(0.005 * (len(levels) - 1)), len(levels) // 2, int(0.995 * (len(levels) - 1))]
    levels.partition(ranks)
    low, median, high = levels[ranks].tolist()
    if is_coarse and not counts_photons:  # plain means: choosing would pick the levels on a step
        calm = usable & (blocks.bands[1] < step**2)
        energy = blocks.bands[3][calm if calm.any() else usable]
        model = _Model(median, float(energy.mean()), None)
    else:
        model = _linear_model(found, levels, high - low, counts_photons and at_floor > 0.2)

    level, variance, slope = model.level, model.variance, model.slope or 0.0
    measured = float(np.interp(level, points.level, points.variance))
    misses_level = variance < measured / 4 and not is_coarse
    sigma = math.sqrt(measured if misses_level else max(variance, 0))
    leak = float(found.shares @ (points.leak / points.variance)[: found.linear])
    shared = _shared_error(found, leak)
    chance = math.hypot(line.variance_error, model.slope_error * (level - line.pivot))
    relative = math.hypot(chance / max(variance, measured / 4), shared)
    intercept = variance - slope * (centre / unit + level)
    lever = model.slope_error * (centre / unit + line.pivot)
    slope_error = math.hypot(model.slope_error, slope * shared)
    counts = points.means[:, f.BLOCKS].round().astype(int)
    estimate = Estimate(
        status="ok",
        a=slope * unit,
        b=intercept * unit**2,
        level=centre + level * unit,
        sigma=sigma * unit,
        sigma_error=sigma * unit * relative / 2,
        a_error=None if model.slope is None else slope_error * unit,
        b_error=math.hypot(line.variance_error, lever, intercept * shared) * unit**2,
        curve=Curve(centre + points.level * unit, np.sqrt(points.variance) * unit, counts),
        diagnostics={
            "correlation_y": found.spectrum.correlation[0],
            "correlation_x": found.spectrum.correlation[1],
            "usable_fraction": float(found.weight.sum()) / analysis.block_count,
            "level_min": centre + low * unit,
            "level_max": centre + high * unit,
            "clipped_fraction": found.clipped,
            "texture_share": max(leak, 0),
            "hot_pixel_fraction": blocks.impulses,
            **_stripes(found, unit),
        },
        maps=analysis.maps() if maps else None,
    )
    # float32 rounds the sample's values, and the plane's too unless they are wider.
    narrow_type = analysis.mosaic.pixels.itemsize < 8
    rounding = 4e-7 * (abs(level) + abs(centre) / unit * narrow_type)
    remarks = [
        *r.spectrum_remarks(found, leak, relative / 2),
        *r.clipping_remarks(found, values, at_floor),
        *r.step_remarks(found, 0 if is_coarse else sigma, max(step, rounding), counts_photons),
        *([_IMPULSES] if blocks.impulses > _MANY_IMPULSES else []),
    ]
    if model.slope is None:
        remarks.append(NARROW_RANGE)
    elif misses_level or r.is_nonlinear(found, high - low):
        remarks.append(NONLINEAR)
    return remarked(estimate, *remarks)


def _linear_model(found: Solution, levels: Array, span: float, is_sparse: bool) -> _Model:
    """`levels` has its median in the middle."""
    line, means = found.line, found.points.means[: found.linear]
    level = float(levels[len(levels) // 2])
    if is_sparse:  # a block holds a few photons, so its level is coarse, and often zero
        levels = np.sort(levels)
        middle = levels[len(levels) * 3 // 10 : len(levels) * 7 // 10 + 1]
        level = float((middle if level > levels[0] else levels).mean())
    counts = means[:, f.BLOCKS] / means[:, f.BLOCKS].sum()
    spread = counts @ means[:, f.LEVEL_SQUARED] - (counts @ means[:, f.LEVEL]) ** 2
    # A block's level has the noise of a mean of 64. Where that is most of the spread, the slope
    # is the noise's skewness, which equals a only for pure photon counts.
    by_noise = (counts @ found.points.variance[: found.linear]) * found.spectrum.noise[0] / 64
    noise_share = 0 if is_sparse else float(by_noise / spread)
    significance = abs(line.slope) / line.slope_error if found.linear > 2 else 0
    is_wide = found.linear > 2 and span**2 > 100 * line.variance
    if not (is_wide or (significance > 3 and noise_share < (0.7 if significance > 8 else 0.3))):
        tilt = line.slope if significance > 3 else 0
        return _Model(level, line.variance + tilt * (float(levels.mean()) - line.pivot), None)
    # A slope within two errors of zero is shrunk to it: texture more likely made it than light.
    slope = line.slope * (1 - (2 / significance) ** 2) if significance > 2 else 0.0
    error = math.hypot(line.slope_error, slope * noise_share / 4)
    return _Model(level, line.variance + slope * (level - line.pivot), slope, error)


def _shared_error(found: Solution, leak: float) -> float:
    """Relative errors of the variance that all levels share, so that no averaging lessens them."""
    spectrum = found.spectrum
    if spectrum.is_correlated:
        colour = 0.04 if spectrum.is_separable else 0.4
    else:  # correlation too weak to correct still takes about ρ off the high bands
        colour = min(sum(rho for rho in spectrum.correlation if rho > 0), 0.06) * 0.7
    return math.hypot(_LEAST_ERROR, 0.4 * leak, colour)


def _stripes(found: Solution, unit: float) -> dict[str, float]:
    """Stripes of standard deviation s add 8·s² to the first row or column of coefficients."""
    model = found.flatness.totals[0, 0] / float(found.flatness.flat.sum())
    excess = (_STRIPES @ found.spectrum.flat).tolist()
    columns, rows = (unit * math.sqrt(max(e, 0) * model / 8) for e in excess)
    both = math.hypot(columns, rows)
    return {"column_stripes": columns, "row_stripes": rows, "stripe_amplitude": both}


METHOD = Method("robust", 1, Options, measure)

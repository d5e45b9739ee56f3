"""The method's steps in order, and its parameters."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from noisepipe.common.result import Curve, Estimate, Remark, remarked
from noisepipe.common.validation import Checked
from noisepipe.estimators.crosscheck import checked_version, crosschecked
from noisepipe.estimators.method import Method, NothingToMeasure
from noisepipe.estimators.percentile import curve as curves
from noisepipe.estimators.percentile.blocks import Blocks, histogram
from noisepipe.estimators.percentile.correction import BLOCKS_PER_BIN, correction_factor
from noisepipe.estimators.percentile.stencils import Prefilter
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.remarks import NARROW_RANGE, NONLINEAR
from noisepipe.estimators.sample import too_small
from noisepipe.estimators.survey import Survey, survey

_MOST_BINS = 64
# Table 6 gives sizes of 6, 1.5, 0.375, 0.1875 and 0.047 megapixels; a plane takes the nearest.
_LARGE, _MEDIUM, _SMALL = 3_000_000, 265_000, 94_000


class Options(Checked):
    percentile: float = Field(0.5, gt=0, le=50)
    """In per cent."""
    prefilter: Prefilter | None = None
    """By default chosen by the plane's size (the paper's table 6)."""
    block_size: int | None = Field(None, ge=2, le=64)
    """By default chosen by the plane's size."""
    bins: int | None = Field(None, ge=1, le=256)
    """By default one for every 42,000 blocks, and at most 64."""
    filter_iterations: int = Field(5, ge=0, le=100)
    """Of the filter that smooths the curve and lowers its peaks."""
    filter_radius: float = Field(7, ge=0)
    """In 255ths of the data's range."""
    equal_pixels: Literal["auto", "any", "keep"] = "auto"
    """Drop blocks with a constant patch that noise does not explain, any 2×2 one, or none."""
    subtract_quantization: bool = False
    """Subtract 1/12, the variance of rounding to whole counts."""
    scales: int = Field(1, ge=1, le=6)
    """Also measure the plane halved up to `scales` - 1 times, for the coherence error."""
    stride: int | None = Field(None, ge=1)
    """Between blocks. By default 1, and 3 from three megapixels up."""


class _Measured(NamedTuple):
    curve: Curve
    blocks: Blocks
    shortfall: float


def measure(plane: Plane, options: Options) -> Estimate:
    found = survey(plane)
    if options.equal_pixels != "auto":
        found = replace(found, patch=2 if options.equal_pixels == "any" else 0)
    curve, blocks, shortfall = _curve_at(plane, found, options, scale=0)
    diagnostics = {"blocks": float(curve.count.sum()), "block_size": blocks.size}
    for scale in range(1, options.scales):
        try:
            reduced = _curve_at(plane, found, options, scale).curve
        except NothingToMeasure:
            break
        diagnostics[f"coherence_error_{scale}"] = curves.coherence_error(curve, reduced, scale)
        for i, (level, sigma, _) in enumerate(zip(*reduced, strict=True)):
            diagnostics[f"scale_{scale}_level_{i}"] = level
            diagnostics[f"scale_{scale}_sigma_{i}"] = sigma
    a, b, remarks = _line(curve, found)
    independent = curve.count * (blocks.stride / blocks.size) ** 2
    if independent.min() < 20:
        remarks.append(Remark("few_blocks", "A bin rests on fewer than 20 independent blocks."))
    if shortfall > 0.04 + 0.4 / np.sqrt(independent.sum()):  # beyond what fewer blocks alone add
        sentence = f"The noise changes within a level bin: sigma is {shortfall:.0%} low or more."
        remarks.append(Remark("signal_dependent", sentence))
    estimate = Estimate(
        status="ok",
        a=a,
        b=b,
        level=found.centre,
        sigma=np.sqrt(max(a * found.centre + b, curve.sigma.min() ** 2 / 4)),
        curve=curve,
        diagnostics=diagnostics,
    )
    estimate = remarked(estimate, *found.remarks, *remarks)
    return crosschecked(estimate, plane, found.levels, less=options.subtract_quantization / 12)


def _curve_at(plane: Plane, found: Survey, options: Options, scale: int) -> _Measured:
    pixels = (plane.shape[0] >> scale) * (plane.shape[1] >> scale)
    blocks = Blocks(
        prefilter=options.prefilter or ("dct7" if pixels >= _SMALL else "laplace3"),
        size=options.block_size or (21 if pixels >= _LARGE else 15 if pixels >= _SMALL else 5),
        stride=options.stride or (3 if pixels >= _LARGE and not options.block_size else 1),
        scale=scale,
    )
    if min(plane.shape) >> scale < blocks.span:
        raise too_small(plane, blocks.span)
    by_size = pixels // BLOCKS_PER_BIN if pixels >= _MEDIUM else 4 if pixels >= _SMALL else 1
    bins = options.bins or min(by_size, _MOST_BINS)
    counts, edges = histogram(plane, found, blocks, cells=min(max(64, 32 * bins), 512))
    if not counts.any():
        raise NothingToMeasure("no_data", "No block is free of missing, clipped or equal pixels.")
    if not options.bins:  # where much is missing, keep the bins full
        bins = min(bins, max(1, counts.sum() * blocks.stride**2 * 4 // BLOCKS_PER_BIN))

    raw = curves.raw_curve(counts, edges, bins, options.percentile)
    factor = correction_factor(blocks.prefilter, blocks.size, options.percentile)
    sigma = raw.sigma * found.unit * factor
    if options.subtract_quantization:
        sigma = np.sqrt(np.maximum(sigma**2 - 1 / (12 * 4**scale), 0))  # eq. 17
    noisy = (sigma > 0) & (sigma**2 < np.inf) & (sigma**2 > 0)
    if not noisy.any():
        raise NothingToMeasure("no_noise", "The flattest blocks hold no noise.")
    curve = Curve(found.centre + raw.level[noisy] * found.unit, sigma[noisy], raw.count[noisy])
    radius = options.filter_radius * (found.high - found.low) / 255
    curve = curves.filtered(curve, radius, options.filter_iterations)
    return _Measured(curve, blocks, curves.shortfall(counts, edges, raw, options.percentile))


def _line(curve: Curve, found: Survey) -> tuple[float, float, list[Remark]]:
    typical = float(np.sqrt(np.mean(curve.sigma**2)))
    # Levels that differ by less than the noise itself say nothing of a slope.
    if np.ptp(curve.level) < 2 * typical:
        remarks = [NARROW_RANGE]
        if len(curve.level) == 1 and np.ptp(np.quantile(found.levels, [0.1, 0.9])) > 4 * typical:
            remarks = [
                Remark("narrow_range", "One bin covers all levels and follows the quietest.")
            ]
        return 0.0, typical**2, remarks
    # In the survey's units, so that the fit is well conditioned at any scale.
    unit = found.unit
    a, b = curves.fitted_line(
        Curve((curve.level - found.centre) / unit, curve.sigma / unit, curve.count)
    )
    a, b = a * unit, b * unit**2 - a * unit * found.centre
    misfit = np.sqrt(np.maximum(a * curve.level + b, 0)) / curve.sigma - 1
    if np.sqrt(np.mean(misfit**2)) > 0.15:
        return a, b, [NONLINEAR]
    return a, b, []


METHOD = Method("percentile", checked_version(2), Options, measure)

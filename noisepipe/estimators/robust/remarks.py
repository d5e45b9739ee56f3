"""The flags: reasons to distrust a result, and things that it allows for."""

from collections.abc import Iterator

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Estimate, Remark
from noisepipe.estimators.remarks import FEW_BLOCKS, NARROW_RANGE, NONLINEAR, TEXTURED
from noisepipe.estimators.robust.analysis import Analysis
from noisepipe.estimators.robust.belief import bin_shares
from noisepipe.estimators.robust.curve import Fit
from noisepipe.estimators.robust.evidence import AT_LOW, REPEATED
from noisepipe.estimators.robust.tiers import ALL

_COARSE = 0.55  # steps; below this σ, rounding makes the variance swing with the level
_CORRELATED = 0.06  # between neighbours: from here white noise would read σ some 5% off
_UNEVEN = 0.1  # the relative scatter of σ between parts
_MANY_IMPULSES = 0.004  # of the pixels: nearly as many as count as noise
_EQUAL = 0.28  # the chance of equal neighbours, times σ in steps: 1 / (2√π)


def is_coarse(analysis: Analysis) -> bool:
    """The noise is below one step, and not because photons are counted."""
    belief = analysis.beliefs[0]
    usual = np.sort(belief.variance)[len(belief.level) // 2]
    return bool(usual < (_COARSE * belief.tiers.step) ** 2) and not _counts_photons(analysis)


def remarks_on(analysis: Analysis, fit: Fit, result: Estimate, moved: bool) -> Iterator[Remark]:
    """`moved` says that σ is given at another level than the usual one."""
    known = result.diagnostics
    if max(abs(known["correlation_x"]), abs(known["correlation_y"])) > _CORRELATED:
        yield Remark(
            "correlated",
            "The noise is correlated between neighbours; sigma allows for that.",
            False,
        )
    yield from _on_width(fit, result, moved)
    yield from _on_limits(analysis, fit, result)
    yield from _on_steps(analysis, result)
    if known["hot_pixel_fraction"] > _MANY_IMPULSES:
        yield Remark("outliers", "Many lone pixels were left out; they may be part of the noise.")
    excess, error = analysis.evidence.uneven
    saturates = fit.kept.stop < len(fit.error)  # which makes the noise differ within a level bin
    is_noise = known["texture_share"] < 0.25 + excess  # loud parts are rough too
    if excess > (2 * _UNEVEN) ** 2 + 2 * error and is_noise and not saturates:
        yield Remark(
            "uneven", "Parts of the plane differ in noise; sigma is their root mean square.", False
        )
    if analysis.evidence.is_mosaic:
        yield Remark("mosaic", "The four sites of a 2×2 pattern were measured apart.", False)
    if not fit.has_slope:
        yield NARROW_RANGE
    elif fit.is_nonlinear:
        yield NONLINEAR


def _on_width(fit: Fit, result: Estimate, moved: bool) -> Iterator[Remark]:
    sigma, low, high = (v or 0 for v in (result.sigma, result.sigma_low, result.sigma_high))
    if moved:
        yield Remark(
            "textured",
            "Texture hides the noise at most levels: sigma is given where the ground is flat.",
            False,
        )
    if max(sigma - low, high - sigma) > OK_WITHIN * sigma:
        by_chance = ERRORS_IN_95 / 2 / np.sqrt((fit.chance**-2).sum())
        yield FEW_BLOCKS if by_chance > OK_WITHIN / 3 else TEXTURED


def _on_limits(analysis: Analysis, fit: Fit, result: Estimate) -> Iterator[Remark]:
    belief, values = analysis.beliefs[0], analysis.evidence.values
    at_floor = belief.tiers.others[belief.order, ALL, AT_LOW][fit.kept]
    # Many pixels at the lowest value, though the noise spans several steps above it
    cut_off = at_floor.min() > 0.05 and (result.sigma or 0) > 3 * values.low_gap
    if analysis.evidence.ground.all_clipped or (
        values.low_piles_up and cut_off and not _counts_photons(analysis)
    ):
        yield Remark("clipped", "The levels lie so near a limit that it cuts the noise.")
    elif result.diagnostics["clipped_fraction"] > 0.005:
        yield Remark("clipped", "Clipped or saturated levels were left out.", doubt=False)


def _on_steps(analysis: Analysis, result: Estimate) -> Iterator[Remark]:
    belief, values = analysis.beliefs[0], analysis.evidence.values
    # float32 rounds the sample's values, and the plane's too unless they are wider.
    narrow_type = analysis.sample.pixels.itemsize < 8
    rounding = 4e-7 * (abs((result.level or 0) - values.centre) + abs(values.centre) * narrow_type)
    two_valued = values.high - values.low < 1.5 * values.step
    if (
        is_coarse(analysis)
        or two_valued
        or (result.sigma or 0) < _COARSE * max(values.step, rounding)
    ):
        sentence = "The noise is below one step of the stored values."
        yield Remark("quantized", sentence, doubt=not _counts_photons(analysis))
        return
    tiers = analysis.evidence.tiers
    by_chance = _EQUAL * tiers.step / np.sqrt(belief.variance)
    beyond = tiers.others[belief.order, ALL, REPEATED] - 2 * by_chance
    if bin_shares(tiers)[belief.order] @ beyond > 0.25:
        sentence = "Far more neighbours are equal than noise allows: this is drawn or enlarged."
        yield Remark("not_sensor_data", sentence)


def _counts_photons(analysis: Analysis) -> bool:
    """The variance is the level above the lowest value, times the step from there to the next."""
    belief, values = analysis.beliefs[0], analysis.evidence.values
    shares = bin_shares(belief.tiers)[belief.order]
    poisson = (shares @ belief.level - values.scaled(values.low)) * values.low_gap / values.unit
    return bool(0.8 * poisson < shares @ belief.variance < 1.8 * poisson)

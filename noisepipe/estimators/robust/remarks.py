"""The reasons to distrust a result."""

from noisepipe.estimators.remarks import DOUBTFUL, FEW_BLOCKS, TEXTURED
from noisepipe.estimators.robust import flatness as f
from noisepipe.estimators.robust.solve import COARSE, Solution
from noisepipe.estimators.robust.values import Values
from noisepipe.result import Remark

_MUCH_TEXTURE = 0.25  # of the variance, which is 12% of σ


def is_nonlinear(found: Solution, span: float) -> bool:
    line, points = found.line, found.points
    columns = (*points[:3], points.means[:, f.BLOCKS])
    fall = -(line.slope + 3 * line.slope_error) * span
    return (
        line.misses(*(column[: found.linear] for column in columns)) or fall > 0.3 * line.variance
    )


def spectrum_remarks(found: Solution, leak: float, relative_error: float) -> list[Remark]:
    spectrum = found.spectrum
    if spectrum.is_correlated:
        sentence = "The noise is correlated between neighbours; sigma is corrected for that."
        unsure = not spectrum.is_separable or leak > _MUCH_TEXTURE
        return [Remark("correlated", sentence), *([TEXTURED] if unsure else [])]
    if spectrum.falls_to_the_end and leak > _MUCH_TEXTURE:
        sentence = "But no white floor shows: if that texture is correlated noise, sigma is low."
        return [TEXTURED, Remark("correlated", sentence)]
    if leak > _MUCH_TEXTURE or (relative_error > DOUBTFUL and leak > 0.05):
        return [TEXTURED]
    if relative_error > DOUBTFUL:
        return [FEW_BLOCKS]
    return []


def clipping_remarks(found: Solution, values: Values, at_floor: float) -> list[Remark]:
    # Many pixels at the lowest value, though a photon is worth several steps above it
    cut_off = at_floor > 0.05 and found.line.slope > 3 * values.low_gap / values.unit
    if found.all_clipped or (values.low_piles_up and cut_off):
        return [Remark("clipped", "The levels lie so near a limit that it cuts the noise.")]
    if found.clipped > 0.005 or found.linear < len(found.points.level):
        return [Remark("clipped", "Clipped or saturated levels were left out.", doubt=False)]
    return []


def step_remarks(found: Solution, sigma: float, step: float, counts_photons: bool) -> list[Remark]:
    if sigma < COARSE * step:
        sentence = "The noise is below one step of the stored values."
        return [Remark("quantized", sentence, doubt=not counts_photons)]
    repeats = found.shares @ found.points.means[: found.linear, f.REPEATS]
    by_chance = 0.28 * step * (found.shares @ found.points.variance[: found.linear] ** -0.5)
    if repeats > 0.25 + 2 * by_chance:
        sentence = "Far more neighbours are equal than noise allows: this is drawn or enlarged."
        return [Remark("not_sensor_data", sentence)]
    return []

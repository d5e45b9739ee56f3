"""Weighing and fitting: from a rough model, and once more if the fit proves that model wrong."""

import math
from typing import NamedTuple

import numpy as np

from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.line import MODEL_DOUBT, Line, fit_line, linear_points
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.robust import flatness as f
from noisepipe.estimators.robust.blocks import AT_HIGH, REPEATED, Blocks
from noisepipe.estimators.robust.fits import fit_bands
from noisepipe.estimators.robust.spectrum import Spectrum, spectrum_of
from noisepipe.estimators.robust.values import Values
from noisepipe.result import Array

COARSE = 0.55  # steps; below this σ, rounding makes the variance swing with the level
_CLIP_MARGIN = 2.5  # σ; clipping there takes 1% off the variance
_MODEL_MISS = 0.15  # the weights' own tolerance
_TOO_FEW = ("no_noise", "Too few 8×8 blocks are complete and hold any noise.")


class Points(NamedTuple):
    """One for each level bin that has enough blocks."""

    level: Array
    variance: Array
    error: Array
    leak: Array  # the texture that was taken off the variance
    means: Array  # the bin's sums, over its weight


class Solution(NamedTuple):
    points: Points
    linear: int  # the first so many points lie below any soft saturation
    line: Line
    shares: Array  # of those points, in the line's weight
    spectrum: Spectrum
    flatness: f.Flatness
    usable: Array
    weight: Array  # each block's, less what texture at its level takes from it
    clipped: float = 0  # the share of blocks left out as clipped
    all_clipped: bool = False


def solve(blocks: Blocks, values: Values) -> Solution:
    noisy = f.noisy_blocks(blocks.level, blocks.bands, values.step / values.unit)
    if values.low_piles_up:
        unfilled = noisy & (blocks.marks % AT_HIGH == 0)
        if _is_fill(blocks, unfilled, values):
            noisy, values = unfilled, values._replace(low_piles_up=0)
    usable = noisy
    if values.high_piles_up:
        usable = noisy & (blocks.marks & (REPEATED - AT_HIGH) < 4 * AT_HIGH)
    count = int(np.count_nonzero(noisy))
    if count < f.FEWEST:
        raise NothingToMeasure(*_TOO_FEW)
    all_clipped = int(np.count_nonzero(usable)) < min(2 * f.FEWEST, count / 2)
    usable = noisy if all_clipped else usable

    bins, rough = f.level_bins(blocks, usable)
    filled = rough.compress(rough[2] >= f.FEWEST, axis=1)
    if count < 3 * f.FEWEST * 4 or not filled.size:  # one bin for a tiny plane
        bins, filled = bins * 0, rough[:, [rough[2].argmax()]] + [[0], [0], [f.FEWEST]]
    level, variance, counts = np.ascontiguousarray(filled)
    error = variance * np.sqrt(0.6 / counts + 0.03**2)
    guess = Line.through(level, variance, error)
    model = _model(blocks, guess, level, variance)
    found = _round(blocks, values, usable, bins, model, variance)

    points, line = found.points, found.line
    clear = usable if all_clipped else _unclipped(blocks, values, found)
    left, before = int(np.count_nonzero(clear)), int(np.count_nonzero(usable))
    if all_clipped or left < min(max(5 * f.FEWEST, before / 50), before):
        return found._replace(all_clipped=all_clipped or left < before / 2)
    missed = np.abs(guess.at(points.level) / line.at(points.level) - 1).max() > _MODEL_MISS
    if left < 0.995 * before or missed or guess.misfit > 3:
        model = _model(blocks, line, points.level, points.variance)
        found = _round(blocks, values, clear, bins, model, points.variance)
    return found._replace(clipped=1 - left / count)


def _model(blocks: Blocks, line: Line, levels: Array, variances: Array) -> Array:
    """The variance that each block is judged by: the line's, or the curve's where it misses."""
    if line.misfit < 3:
        return line.at(blocks.level)
    return np.interp(blocks.level, levels, variances).astype(np.float32)


def _unclipped(blocks: Blocks, values: Values, found: Solution) -> Array:
    """By level, not by a block's own extremes: that would keep the quietest blocks near a limit."""
    clear, levels, step = found.usable, found.points.level, values.step / values.unit
    if found.linear < len(levels):
        clear = clear & (blocks.level < float(levels[found.linear - 1 : found.linear + 1].mean()))
    if not (values.high_piles_up or values.low_piles_up) or _is_coarse(found.points, step):
        return clear
    low, high = ((v - values.centre) / values.unit for v in (values.low, values.high))
    points = found.points
    sigma = np.sqrt(np.abs(_model(blocks, found.line, *points[:2])))
    if values.high_piles_up:
        clear = clear & (blocks.level < high - _CLIP_MARGIN * sigma)
    # Only read noise can be clipped from below: photon counts end at zero by themselves. It is
    # the variance at the floor, by the levels that do not touch the floor.
    above = np.flatnonzero(points.means[: found.linear, f.AT_FLOOR] < 0.02)
    line = found.line
    if values.low_piles_up and len(above) >= 3:
        line = Line.through(*(column[above] for column in points[:3]))
    read = float(line.at(low))
    doubt = math.hypot(line.variance_error, line.slope_error * (low - line.pivot))
    if values.low_piles_up and read - 2 * doubt > (values.low_gap / values.unit / 2) ** 2:
        stray = (blocks.marks % AT_HIGH >= 4) & (blocks.level - low > 2 * sigma)
        clear = clear & (blocks.level > low + _CLIP_MARGIN * math.sqrt(read)) & ~stray
    return clear


def _is_coarse(points: Points, step: float) -> bool:
    return bool(points.variance.max() < (COARSE * step) ** 2)


def _is_fill(blocks: Blocks, others: Array, values: Values) -> bool:
    """A lowest value that the noise of the other blocks could never reach."""
    energy = blocks.bands[3][others][:: 1 + len(others) // 1000]
    return len(energy) >= 4 and (values.low_gap / values.unit) ** 2 > 25 * _median(energy)


def _median(values: Array) -> float:
    return sorted(values.tolist())[len(values) // 2]


def _round(
    blocks: Blocks, values: Values, usable: Array, bins: Array, model: Array, seen: Array
) -> Solution:
    typical = max(_median(seen), 1e-3 * float(seen.max()))
    flatness = f.weigh(blocks, usable, bins, np.fmax(model, np.float32(0.03 * typical)), typical)
    filled, counts, means = f.bin_means(flatness.sums)
    if not (len(filled) and flatness.totals[0, 1] > 0):
        raise NothingToMeasure(*_TOO_FEW)
    spectrum = spectrum_of(blocks, flatness, values.high - values.low > 256 * values.step)
    variance, error, leak = fit_bands(means[:, f.FIRST_BAND :].copy(), counts, *spectrum[:3])
    weight = _trusted(flatness.weight, bins, filled, counts, variance, error)
    error = _widened(error, variance, counts, typical)
    if not error.min() > 0:
        raise NothingToMeasure(*_TOO_FEW)
    points = Points(means[:, f.LEVEL].copy(), variance, error, leak, means)
    is_coarse = _is_coarse(points, values.step / values.unit)
    linear = len(error) if is_coarse else linear_points(*points[:3])
    terms, shares = fit_line(*(column[:linear] for column in points[:3]))
    line = Line(*terms.tolist())
    return Solution(points, linear, line, shares, spectrum, flatness, usable, weight)


@kernel
def _trusted(
    weight: Array, bins: Array, filled: Array, counts: Array, variance: Array, error: Array
) -> Array:
    """The blocks' weights, less what texture takes from their bins. A flat bin keeps about all."""
    trust, trusted = np.zeros(f.LEVEL_BINS, np.float32), np.empty(len(weight), np.float32)
    for j in range(len(filled)):
        share = variance[j] ** 2 / (8 * counts[j] * error[j] ** 2)
        trust[filled[j]] = share if share < 1 else 1
    for i in range(len(weight)):
        trusted[i] = weight[i] * trust[bins[i]]
    return trusted


@kernel
def _widened(error: Array, variance: Array, counts: Array, typical: float) -> Array:
    """By the doubt that a line is the right model."""
    scale = np.maximum(variance, 0.1 * typical)
    return np.sqrt(error**2 + (MODEL_DOUBT * scale) ** 2 + (0.03 * typical) ** 2 / counts)

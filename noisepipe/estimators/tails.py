"""Are the noise's tails those of the Poisson-Gaussian model? The question of Zhang, Hirakawa and
Jin, asked of flat regions in place of a chart.

A pixel's residual is its value less what its row and column predict, so stripes and shading drop
out. Whether it counts is decided by the four 4×4 quadrants around it, never by itself: choosing
or trimming by the sample would cut off the tails.
"""

import math
import operator
from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy.special import ndtr

from noisepipe.common.result import Array, Estimate, Remark, remarked
from noisepipe.common.validation import Checked
from noisepipe.estimators.compiled import for_kernel, kernel
from noisepipe.estimators.crosscheck import checked_version
from noisepipe.estimators.method import Method
from noisepipe.estimators.photons import poisson_terms, read_variance
from noisepipe.estimators.plane import Plane, Tile, stride_within
from noisepipe.estimators.robust import robust
from noisepipe.estimators.robust.analysis import Analysis
from noisepipe.estimators.robust.blocks import OVERLAP

QQ_POINTS = (0.0001, 0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999, 0.9999)
_SIZE, _REACH = 9, 4
_PREDICTION = 1 / 8 + 1 / 8 + 1 / 64  # its variance, over a pixel's
_PER_UNIT, _BINS = 100, 2000  # residuals are binned in asinh: 1% wide at 3 σ, and up to 10,000 σ
_EDGES = np.sinh((np.arange(_BINS + 1) - _BINS // 2) / _PER_UNIT)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_LEVEL_BINS = 24  # of the variance in photons², half an octave each
_FEWEST_PHOTONS = 0.5  # below it the surroundings do not tell the level well enough
_FEWEST_BEYOND = 10  # residuals beyond a quantile
_BULK = 4  # σ


class Options(Checked):
    residuals: int = Field(1_500_000, ge=10_000)
    """A larger plane is sampled on a lattice."""
    threshold: float = Field(1.1, gt=1)
    """`heavy_tails` is flagged where `tail_ratio` is above this by two standard errors."""


def measure(plane: Plane, options: Options) -> Estimate:
    analysis = Analysis(plane, robust.Options().sample)
    estimate = robust.estimate_of(analysis)
    a, b, sigma, level = (
        float(v or 0) for v in (estimate.a, estimate.b, estimate.sigma, estimate.level)
    )
    gain, read = _photon_model(analysis, a, b, level, plane.limits.black_level)
    values, known = analysis.evidence.values, estimate.diagnostics
    high = known["level_max"]
    if values.high_piles_up:
        high = min(high, values.high - 4.5 * math.sqrt(max(a * values.high + b, 0)))
    per_photon = 1 / gain**2 if gain else np.inf
    nodata = plane.limits.bounds(plane.dtype)[0]
    terms = np.array(
        [nodata, a, b, known["level_min"], high, known["stripe_amplitude"], per_photon]
    )
    stride = stride_within(plane.shape, _SIZE, options.residuals, least=1)

    def histograms(tile: Tile) -> Array:
        y, x = tile.corners(_SIZE, stride)
        counts = np.zeros(_BINS + _LEVEL_BINS, np.int64)
        _count(for_kernel(tile.pixels), y - tile.origin[0], x - tile.origin[1], terms, counts)
        return counts

    counts = plane.reduce(histograms, operator.add, halo=_SIZE - 1)
    data, total = counts[:_BINS], int(counts[:_BINS].sum())
    if total < _FEWEST_BEYOND / 0.001 or not sigma:
        sentence = f"Only {total:,} pixels lie in flat regions: too few to show the tails."
        return remarked(estimate, Remark("few_blocks", sentence))
    found = _compared(data / total, _model(counts[_BINS:] / total, read), total)
    # For a normal distribution, a quantile with k values beyond it is known to 0.09/√k.
    heavy = found["tail_ratio"] > options.threshold + 0.18 / math.sqrt(total * 0.001)
    sentence = f"The noise's 99.9% quantile is {found['tail_ratio']:.2f} times the model's."
    estimate = replace(estimate, diagnostics={**found, "residuals": total, **known})
    return remarked(estimate, *([Remark("heavy_tails", sentence)] if heavy else []))


def _photon_model(
    analysis: Analysis, a: float, b: float, level: float, black: float | None
) -> tuple[float, float]:
    """The value of one photon, or 0 for Gaussian noise, and the read variance in photons²."""
    if a > 0:
        return a, read_variance(a, b, black)
    # On a flat field, the slope of variance on a block's own mean is the third moment over the
    # second. For shot noise that third moment is a²·(level - black).
    blocks, kept = analysis.evidence.blocks, analysis.evidence.tiers.tier >= 0
    levels, power = (v[kept] - v[kept].mean() for v in (blocks.level, blocks.coarse + blocks.fine))
    slope = float(levels @ power / (levels @ levels)) / 2
    if a < 0 or not slope > 3 * math.sqrt(OVERLAP * power.var() / (levels @ levels)) / 2:
        return 0, 0
    gain = slope * analysis.evidence.values.unit
    if black is None or level <= black:
        return gain, 0
    gain = min(math.sqrt(gain * b / (level - black)), b / (level - black))
    return gain, read_variance(gain, b - gain * level, black)


def _model(levels: Array, read: float) -> Array:
    """The share of residuals in each bin, for the same mix of levels."""
    near = np.abs(_EDGES) < 15
    below = levels[-1] * ndtr(_EDGES[near])  # the last bin is bright enough to be Gaussian
    for i in np.flatnonzero(levels[:-1]):
        variance = _FEWEST_PHOTONS * 2 ** ((i + 0.5) / 2)
        photons = max(variance - read, 0)
        counts, chances = poisson_terms(photons)
        residual = _EDGES[near] * math.sqrt(variance * (1 + _PREDICTION))
        blur = math.sqrt(variance * (1 + _PREDICTION) - photons)
        below += levels[i] * (chances @ ndtr((residual - (counts[:, None] - photons)) / blur))
    return np.diff(np.interp(_EDGES, _EDGES[near], below, left=0, right=1)).clip(0)


def _compared(data: Array, model: Array, total: int) -> dict[str, float]:
    # The model's width is fitted to the bulk of these residuals, so the ratio is one of shape.
    bulk = np.minimum(_CENTRES**2, _BULK**2)
    width = math.sqrt((data @ bulk) / (model @ bulk))
    half = _BINS // 2

    def absolute(shares: Array, share: float) -> float:
        folded = np.append(0, (shares[half:] + shares[:half][::-1]).cumsum())
        return float(np.interp(share, folded, _EDGES[half:]))

    def kurtosis(shares: Array) -> float:
        return float((shares @ _CENTRES**4) / (shares @ _CENTRES**2) ** 2 - 3)

    found = {
        name: absolute(data, share) / width / absolute(model, share)
        for name, share in (("tail_ratio", 0.999), ("tail_ratio_9999", 0.9999))
        if total * (1 - share) >= _FEWEST_BEYOND - 1e-6
    }
    found |= {"excess_kurtosis": kurtosis(data), "model_excess_kurtosis": kurtosis(model)}
    for share in (p for p in QQ_POINTS if total * min(p, 1 - p) >= _FEWEST_BEYOND):
        for name, shares, scale in (("data", data, width), ("model", model, 1)):
            found[f"qq_{name}_{share:g}"] = np.interp(share, shares.cumsum(), _EDGES[1:]) / scale
    return found


@kernel
def _count(pixels: Array, tops: Array, lefts: Array, terms: Array, counts: Array) -> None:
    nodata, a, b, low, high, stripes, per_photon = terms
    window = np.empty((_SIZE - 1, _SIZE - 1))
    rows, columns, quadrants = np.empty(_SIZE - 1), np.empty(_SIZE - 1), np.empty(4)
    for top in tops:
        for left in lefts:
            y, x = top + _REACH, left + _REACH
            origin = np.float64(pixels[top, left])
            cross, missing = 0.0, pixels[y, x] == nodata
            for i in range(_SIZE - 1):
                row, column = top + i + (i >= _REACH), left + i + (i >= _REACH)
                cross += (pixels[row, x] - origin) + (pixels[y, column] - origin)
                missing |= (pixels[row, x] == nodata) | (pixels[y, column] == nodata)
                for j in range(_REACH):
                    window[i, j] = pixels[row, left + j] - origin
                    window[i, j + _REACH] = pixels[row, x + 1 + j] - origin
            squares, columns[:], quadrants[:] = 0.0, 0, 0
            for i in range(_SIZE - 1):
                first = second = energy = 0.0
                for j in range(_REACH):
                    p, q = window[i, j], window[i, j + _REACH]
                    first, second, energy = first + p, second + q, energy + (p * p + q * q)
                    columns[j] += p
                    columns[j + _REACH] += q
                rows[i], squares = first + second, squares + energy
                quadrants[2 * (i // _REACH)] += first
                quadrants[2 * (i // _REACH) + 1] += second
            mean = quadrants.sum() / 64
            for i in range(_SIZE - 1):
                squares -= (rows[i] ** 2 + columns[i] ** 2) / 8
            texture = (squares + 64 * mean * mean) / 49  # what rows and columns leave
            level = origin + (64 * mean + cross) / 80
            variance = a * level + b
            if missing or not (low <= level <= high and 0.4 * variance < texture < 1.15 * variance):
                continue
            tilt = (quadrants.max() - quadrants.min()) / 16
            residual = pixels[y, x] - origin - (cross / 8 - mean)
            photons = variance * per_photon
            if (
                tilt > 2 * (np.sqrt(variance) + stripes)
                or photons < _FEWEST_PHOTONS
                or not abs(residual) < np.inf
            ):
                continue
            z = np.arcsinh(residual / np.sqrt(variance * (1 + _PREDICTION)))
            counts[int(min(max(z * _PER_UNIT + _BINS // 2, 0), _BINS - 1))] += 1
            counts[_BINS + int(min(2 * np.log2(photons / _FEWEST_PHOTONS), _LEVEL_BINS - 1))] += 1


METHOD = Method("tails", checked_version(1), Options, measure)

"""From the histogram to a noise curve (sections 3.1, 3.2 and 4.3), and the line through it."""

import numpy as np

from noisepipe.common.result import Array, Curve
from noisepipe.estimators.percentile.blocks import VARIANCE_EDGES

_SAMPLES = 281  # across the filter's window: the paper's step of 0.05 over a radius of 7
_FREE_ITERATIONS = 3


def raw_curve(counts: Array, edges: Array, bins: int, percentile: float) -> Curve:
    """The uncorrected percentile in each of `bins` level bins of nearly equal count."""
    per_cell = counts.sum(axis=1)
    below = np.concatenate([[0], np.cumsum(per_cell)])
    bin_of_cell = np.minimum((below[:-1] + per_cell / 2) * bins // below[-1], bins - 1)
    points = []
    for index in np.unique(bin_of_cell[per_cell > 0]):
        cells = np.flatnonzero(bin_of_cell == index)
        pooled = counts[cells].sum(axis=0)
        level = _quantile(per_cell[cells], edges[cells[0] :], 0.5)
        variance = _quantile(pooled, VARIANCE_EDGES, percentile / 100)
        points.append(
            (level, np.sqrt(variance) if variance > VARIANCE_EDGES[1] else 0, pooled.sum())
        )
    level, sigma, count = np.array(points).T
    return Curve(level, sigma, count.astype(np.int64))


def shortfall(counts: Array, edges: Array, coarse: Curve, percentile: float) -> float:
    """The mean ln σ that four times as many bins give, less the curve's. A low percentile finds a
    bin's quietest level, which is not its middle one."""
    fine = raw_curve(counts, edges, 4 * max(len(coarse.level), 2), percentile)
    within = np.searchsorted(coarse.count.cumsum(), fine.count.cumsum() - fine.count / 2)
    gains = np.log(fine.sigma / coarse.sigma[within])
    return float(fine.count @ np.where(np.isfinite(gains), gains, 0) / fine.count.sum())


def _quantile(counts: Array, edges: Array, share: float) -> float:
    running = np.cumsum(counts)
    rank = min(share * running[-1] + 0.5, running[-1])  # eq. 9
    i = int(np.searchsorted(running, rank))
    return float(edges[i + 1] - (edges[i + 1] - edges[i]) * (running[i] - rank) / counts[i])


def filtered(curve: Curve, radius: float, iterations: int) -> Curve:
    """Algorithm 6: three iterations smooth, and later ones only lower the peaks of texture."""
    level, sigma = curve.level, curve.sigma
    reach = np.minimum(radius, np.minimum(level - level[0], level[-1] - level))
    window = level[:, None] + reach[:, None] * np.linspace(-1, 1, _SAMPLES)
    for iteration in range(iterations):
        mean = np.interp(window, level, sigma).mean(axis=1)
        sigma = mean if iteration < _FREE_ITERATIONS else np.minimum(mean, sigma)
    return curve._replace(sigma=sigma)


def coherence_error(full: Curve, reduced: Curve, scale: int) -> float:
    """Eqs. 15 and 16: how far the noise is from halving at each halving of the plane."""
    ratio = np.interp(reduced.level, full.level, full.sigma) / reduced.sigma
    return float(np.abs(ratio - 2**scale).mean())


def fitted_line(curve: Curve) -> tuple[float, float]:
    """(a, b) by relative least squares from a Theil-Sen start, down-weighting textured bins."""
    x, variance = curve.level, curve.sigma**2
    i, j = np.triu_indices(len(x), 1)
    a = np.median((variance[j] - variance[i]) / (x[j] - x[i]))
    b = np.median(variance - a * x)
    for _ in range(10):
        model = np.maximum(a * x + b, variance / 4)
        misfit = (variance - a * x - b) / model
        tolerance = max(2 * float(np.median(np.abs(misfit))), 0.05)
        a, b = np.polyfit(x, variance, 1, w=1 / model / np.hypot(1, misfit / tolerance))
    return float(a), float(b)

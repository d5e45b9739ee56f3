"""Algorithm 1, and its parameters (table I)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from noisepipe.common.result import Array, Curve, Estimate, Remark, remarked
from noisepipe.common.validation import Checked
from noisepipe.estimators.bins import binned_curve, level_sums
from noisepipe.estimators.crosscheck import checked_version, crosschecked
from noisepipe.estimators.method import Method, NothingToMeasure
from noisepipe.estimators.pca.scores import BlockSets, Transform, every_block, masked_blocks, ranked
from noisepipe.estimators.plane import Plane, stride_within
from noisepipe.estimators.remarks import NARROW_RANGE, NONLINEAR, NOT_CONVERGED
from noisepipe.estimators.sample import too_small
from noisepipe.estimators.survey import Survey, survey

_ADDITIVE = np.pi / 2
_GRID = _ADDITIVE * np.linspace(0, 1, 11) ** 2  # denser where the transform changes faster
_FINE_STEPS = 5
_GROWTH = 1.5
_CURVE_BINS = 8


class Options(Checked):
    block_size: int = Field(6, ge=4, le=16, multiple_of=2)
    """B."""
    kurtosis_threshold: float = Field(3, gt=0)
    """T_γ, in standard deviations of the sample kurtosis."""
    min_blocks: int = Field(5000, ge=500)
    """N_min."""
    block_step: int = Field(25_000, ge=100)
    """N_step. The set also grows by at least half each time."""
    first_component: int = Field(4, ge=1, le=8)
    """K′, the first component that counts as stochastic texture."""
    tolerance: float = Field(1e-3, gt=0)
    """On φ."""
    max_iterations: int = Field(20, ge=1)
    """Not in the paper."""
    max_blocks: int = Field(300_000, ge=1000)
    """A larger plane is sampled on a lattice. Not in the paper."""


class _Fit(NamedTuple):
    angle: float
    chosen: BlockSets  # the one set
    is_normal: bool


def measure(plane: Plane, options: Options) -> Estimate:
    found = survey(plane)
    size = options.block_size
    if min(plane.shape) < size:
        raise too_small(plane, size)
    stride = stride_within(plane.shape, size, options.max_blocks, least=1)
    if stride > 1:  # blocks that overlap less say more, so half as many will do
        stride = stride_within(plane.shape, size, options.max_blocks // 2, least=2)
    blocks = plane.map_windows(
        lambda tile: masked_blocks(found.usable(tile), size, stride),
        size,
        stride,
        halo=size + found.halo,
        depth=size * size,
    ).kept()
    levels = (found.levels - found.centre) / found.unit
    origin = float(np.quantile(levels, 0.002))
    span = max(float(np.sqrt(np.mean((levels - origin) ** 2))), 1e-3)
    everything = every_block(blocks, Transform(origin, span))
    usable = int(everything.ranks.total(lambda marks: np.sum(marks == 0)))
    if usable < 10 * size * size:
        raise NothingToMeasure("too_small", f"Only {usable} blocks are usable.")
    sizes = [min(options.min_blocks, usable)]
    while sizes[-1] < usable:
        sizes.append(min(max(sizes[-1] + options.block_step, int(sizes[-1] * _GROWTH)), usable))

    # Over less than about one σ of levels, no slope could move the kurtosis.
    narrow = bool(np.ptp(np.quantile(levels, [0.02, 0.98])) < 1)
    grid = _GRID[-1:] if narrow else _GRID
    angles = [float(grid[0])]
    converged = False
    while not converged and len(angles) <= options.max_iterations:
        sets = ranked(everything, angles[-1], options.first_component, sizes)
        fit = _largest_normal_set(sets, grid, options.kurtosis_threshold)
        converged = narrow or any(abs(fit.angle - a) <= options.tolerance for a in angles[1:])
        angles.append(fit.angle)

    estimate = _estimate(fit, found, levels, options)
    diagnostics = {"iterations": len(angles) - 1, "converged": converged, **estimate.diagnostics}
    remarks = [*found.remarks, *([] if converged else [NOT_CONVERGED])]
    if not fit.is_normal:
        remarks.append(
            Remark("not_normal", "No transform makes the noise normal: texture or outliers remain.")
        )
    if sizes[0] < options.min_blocks:
        remarks.append(Remark("few_blocks", f"Only {usable} blocks are usable."))
    estimate = remarked(replace(estimate, diagnostics=diagnostics), *remarks)
    return crosschecked(estimate, plane, found.levels)


def _largest_normal_set(sets: BlockSets, grid: Array, threshold: float) -> _Fit:
    """Lines 9 to 20. One grid of angles serves every set, in place of a search for each."""
    kurtosis, found = sets.kurtosis(grid.tolist())
    kurtosis = np.nan_to_num(kurtosis, nan=np.inf)
    normal = kurtosis.min(axis=0) * np.sqrt(found.count[0] / 24) < threshold  # eq. 26
    last = int(np.argmin(np.append(normal[1:], False)))
    chosen = replace(sets, limits=sets.limits[last : last + 1])
    best = int(kurtosis[:, last].argmin())
    angle = float(grid[best])
    if len(grid) > 1:
        fine = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], _FINE_STEPS)
        angle = _lowest(fine, chosen.kurtosis(fine.tolist())[0][:, 0])
    return _Fit(angle, chosen, bool(normal[last]))


def _lowest(angles: Array, kurtosis: Array) -> float:
    """The vertex of the parabola through the lowest point and its neighbours."""
    best = int(np.nan_to_num(kurtosis, nan=np.inf).argmin())
    if 0 < best < len(angles) - 1:
        before, here, after = kurtosis[best - 1 : best + 2]
        if (bend := before - 2 * here + after) > 0:
            return float(angles[best] + (angles[1] - angles[0]) * (before - after) / (2 * bend))
    return float(angles[best])


def _estimate(fit: _Fit, found: Survey, levels: Array, options: Options) -> Estimate:
    kurtosis, components = fit.chosen.kurtosis([fit.angle, _ADDITIVE])
    count = components.count[0, 0]
    gain = (kurtosis[1, 0] - kurtosis[0, 0]) * np.sqrt(count / 24)
    transform = fit.chosen.transform
    angles = fit.angle, _ADDITIVE
    curves = [
        _curve(fit.chosen, angle, components.mean[i, 0], components.vectors[i, 0, :, 0], found)
        for i, angle in enumerate(angles)
    ]

    def misfit(pick: int, curve: Curve) -> float:
        shape = transform.shape((curve.level - found.centre) / found.unit, angles[pick])
        model = found.unit * np.sqrt(components.variances[pick, 0, 0] * shape)
        return float(np.sqrt(np.mean((model / curve.sigma - 1) ** 2))) if len(model) else 0

    # Where the levels are close, the transform can lower the kurtosis just by cutting off dark
    # pixels. So there is no slope if the untransformed noise is level, or the gain is chance.
    is_level = misfit(1, curves[1]) < min(misfit(0, curves[1]), 0.1)
    narrow = (is_level or not gain > 1) and np.ptp(np.quantile(levels, [0.02, 0.98])) < 10
    pick = int(narrow)
    angle, variance = angles[pick], components.variances[pick, 0, 0]
    slope = variance * np.cos(angle) / transform.span if angle < _ADDITIVE else 0
    at_centre = variance * transform.shape(0, angle)
    estimate = Estimate(
        status="ok",
        a=slope * found.unit,
        b=at_centre * found.unit**2 - slope * found.unit * found.centre,
        level=found.centre,
        sigma=found.unit * np.sqrt(at_centre),
        curve=curves[pick],
        diagnostics={"blocks": count, "kurtosis": kurtosis[pick, 0], "phi": angle},
    )
    if narrow:
        return remarked(estimate, NARROW_RANGE)
    return remarked(estimate, NONLINEAR) if misfit(0, curves[0]) > 0.15 else estimate


def _curve(chosen: BlockSets, angle: float, mean: Array, last: Array, found: Survey) -> Curve:
    """The scores' variance by level, taken back through the transform."""
    cuts, limit, transform = found.level_cuts(_CURVE_BINS), chosen.limits[0], chosen.transform

    def sums(blocks: Array, ranks: Array) -> Array:
        members = blocks[ranks[..., 0] <= limit]
        level = members.mean(axis=1, dtype=np.float64)
        scores = (transform(members[:, len(mean) :], angle) - mean) @ last
        return level_sums(cuts, level, scores**2 * transform.shape(level, angle))

    return binned_curve(chosen.blocks.total(sums, chosen.ranks), found.centre, found.unit, 200)


METHOD = Method("pca", checked_version(2), Options, measure)

"""The iteration of figure 3, and its parameters."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from noisepipe.common.result import Array, Estimate, Remark, remarked
from noisepipe.common.validation import Checked
from noisepipe.estimators.bins import binned_curve, level_sums
from noisepipe.estimators.crosscheck import checked_version, crosschecked
from noisepipe.estimators.maps import window_maps
from noisepipe.estimators.method import Method, NothingToMeasure
from noisepipe.estimators.ni import windows as w
from noisepipe.estimators.plane import Plane, WindowMap
from noisepipe.estimators.remarks import NOT_CONVERGED, SIGNAL_DEPENDENT
from noisepipe.estimators.sample import too_small
from noisepipe.estimators.survey import Survey, survey

_FEWEST_NI = 8
_CURVE_BINS = 8
_QUIETEST_SHARE = 0.01
_MARGIN = 1.15  # two standard errors of the σ of 16 windows
_NO_MAP = Remark(
    "textured",
    "Too few windows are noise-informative: texture is everywhere, or the noise changes with the "
    "level. The figure is an upper bound for the quietest windows.",
)


class Options(Checked):
    window: int = Field(7, ge=5, le=11)
    """N, the window's side. Odd."""
    max_bound: float = Field(0.25, gt=0, lt=1)
    """The relative Cramér-Rao bound below which a window is noise-informative."""
    neighbours: int = Field(2, ge=1, le=16)
    """The Hurst exponent is predicted from this many windows on each side."""
    clipped_share: float = Field(0.1, ge=0, le=1)
    """A window with a larger share of clipped pixels is rejected."""
    initial_sigma: float | None = Field(None, gt=0)
    """By default the lowest standard deviation of any window."""
    tolerance: float = Field(1e-3, gt=0)
    """The relative change in σ at which the iteration stops."""
    max_iterations: int = Field(20, ge=1)
    """Not in the paper."""
    maps: bool = False
    """Also give the NI, Hurst and amplitude maps."""

    @field_validator("window")
    @classmethod
    def _has_a_centre(cls, window: int) -> int:
        if window % 2 == 0:
            raise ValueError("it must be odd")
        return window


class _Sums(NamedTuple):
    ni: float
    dct_variance: float
    weight: float  # eq. 14, relative to σn²
    weighted_sigma: float
    ti: float
    hurst: float
    hurst_error: float
    hurst_error_squared: float


def measure(plane: Plane, options: Options, by_dct: bool) -> Estimate:
    found, size = survey(plane), options.window
    if min(plane.shape) < size:
        raise too_small(plane, size)
    describe = partial(w.describe, found=found, size=size, clipped_share=options.clipped_share)
    described = plane.map_windows(describe, size, size, size + found.halo, w.DESCRIPTION)
    usable, lowest, quietest = _overview(described, size)
    sigma = options.initial_sigma / found.unit if options.initial_sigma else lowest

    iteration = _Iteration(described, options, by_dct)
    iteration.start(sigma)
    sigmas: list[float] = []
    restarts, converged = 0, False
    while not converged and restarts < 2 and len(sigmas) < options.max_iterations:
        sums = iteration.step(sigma)
        if sums.ni < _FEWEST_NI:  # at too low a σ, noise passes for rough texture
            sigma, restarts = quietest * _MARGIN, restarts + 1
            iteration.start(sigma)
        elif by_dct:
            sigma = np.sqrt(sums.dct_variance / sums.ni)
        else:
            sigma = sums.weighted_sigma / sums.weight
        sigmas.append(sigma)
        converged = _has_settled(sigmas, options.tolerance)

    if sums.ni < _FEWEST_NI:
        sigma = quietest
    bound = sigma / np.sqrt(sums.weight)
    estimate = Estimate(
        status="ok",
        a=0,
        b=(sigma * found.unit) ** 2,
        level=found.centre,
        sigma=sigma * found.unit,
        diagnostics={
            "ni_fraction": sums.ni / usable,
            "iterations": len(sigmas),
            "converged": converged,
            "bound": bound * found.unit,
            "windows": usable,
        },
        maps=iteration.maps(found) if options.maps else None,
    )
    if sums.ni < _FEWEST_NI:
        estimate = remarked(estimate, *found.remarks, _NO_MAP)
    else:
        estimate = _checked(estimate, iteration, found, sums, converged)
    return crosschecked(estimate, plane, found.levels)


def _has_settled(sigmas: list[float], tolerance: float) -> bool:
    """Three values agree, or a few windows on the threshold make the values cycle."""
    if len(sigmas) >= 3 and np.ptp(sigmas[-3:]) < tolerance * sigmas[-1]:
        return True
    return len(sigmas) >= 8 and abs(np.mean(sigmas[-4:]) / np.mean(sigmas[-8:-4]) - 1) < tolerance


def _overview(described: WindowMap, size: int) -> tuple[float, float, float]:
    """The usable windows, their lowest standard deviation, and the σ of the quietest ones."""

    def sums(values: Array) -> Array:
        usable = values[..., : w.SAMPLE_VARIANCE + 1][~np.isnan(values[..., w.LEVEL])]
        _, fine, whole = usable.astype(np.float64).T
        coarse = whole - fine * 6 / (size * size - 1)  # choosing by it leaves `fine` unbiased
        bins = [
            (16 * (np.log2(v.clip(2.0**-40, 2.0**39)) + 40)).astype(int) for v in (whole, coarse)
        ]
        columns = (bins[0], None), (bins[1], None), (bins[1], fine)
        return np.array([np.bincount(index, weights, 16 * 80) for index, weights in columns])

    by_whole, counts, variances = described.total(sums).cumsum(axis=1)
    if counts[-1] < 2 * _FEWEST_NI:
        raise NothingToMeasure("too_small", f"Only {counts[-1]:.0f} windows are usable.")
    quiet = np.searchsorted(counts, max(_QUIETEST_SHARE * counts[-1], 2 * _FEWEST_NI))
    lowest = 2 ** (np.flatnonzero(by_whole)[0] / 32 - 20)
    return counts[-1], lowest, np.sqrt(variances[quiet] / counts[quiet])


class _Iteration:
    """Each step is one pass over the pixels. For that, it predicts the Hurst exponents from the
    step before; the fixed point is the same.

    A window has a say in that prediction if it is texture-informative at H = ½. Judged at its
    predicted H, as in the paper, plain noise that once passes for rough texture confirms itself
    and spreads, until σ rests on the quietest few windows.
    """

    def __init__(self, described: WindowMap, options: Options, by_dct: bool) -> None:
        self._by_dct = by_dct
        self._described = described
        self._options = options
        self.threshold = options.max_bound

    def start(self, sigma: float) -> None:
        """The windows' own Hurst exponents, for the first prediction."""
        judge = partial(w.judge, size=self._options.window, sigma=sigma, hurst_variance=0)

        def first(described: Array) -> Array:
            return judge(described, np.full(described.shape[:2], 0.5, np.float32))

        self.state = self._described.apply(first, w.STATE).kept()
        self._sums = _Sums(*self.state.total(partial(_sums, threshold=self.threshold)))

    def step(self, sigma: float) -> _Sums:
        sums, threshold = self._sums, self.threshold
        # With no TI window nothing is known of H: take it as uniform on (0, 1).
        mean, variance = 0.5, 1 / 12
        if sums.ti >= _FEWEST_NI:
            mean = sums.hurst / sums.ti
            bias = sums.hurst_error / sums.ti
            variance = sums.hurst_error_squared / sums.ti - bias**2  # eq. 12

        def votes(state: Array) -> Array:
            is_ti = state[..., w.NEUTRAL_BOUND] >= threshold
            return np.stack(
                [np.where(is_ti, state[..., w.OWN_HURST], 0), is_ti], -1, dtype=np.float32
            )

        judge = partial(
            w.judge,
            size=self._options.window,
            sigma=sigma,
            hurst_variance=variance,
            fbm_below=0 if self._by_dct else threshold,
        )

        def following(described: Array, own: Array, around: Array) -> Array:
            total, count = np.moveaxis(around - own, -1, 0)  # eq. 10
            return judge(
                described, np.where(count > 0.5, total / count, np.float32(mean)).clip(0, 1)
            )

        own = self.state.apply(votes, 2)
        around = own.box_sum(2 * self._options.neighbours + 1)
        self.state = self._described.apply(following, w.STATE, own, around).kept()
        self._sums = _Sums(*self.state.total(partial(_sums, threshold=threshold)))
        return self._sums

    def maps(self, found: Survey) -> Any:
        state, size = self.state.values, self._options.window
        rejected = state[..., w.LEVEL] * 0
        layers = {
            "ni": (state[..., w.BOUND] < self.threshold) + rejected,
            "hurst": state[..., w.PREDICTED_HURST],
            "own_hurst": state[..., w.OWN_HURST],
            "amplitude": state[..., w.AMPLITUDE].astype(np.float64) * found.unit,
        }
        rows, columns = (np.arange(count) * size for count in state.shape[:2])
        return window_maps(layers, rows, columns, size)


def _sums(state: Array, threshold: float) -> Array:
    ni = state[state[..., w.BOUND] < threshold].astype(np.float64)
    ti = state[state[..., w.NEUTRAL_BOUND] >= threshold].astype(np.float64)
    weight = ni[:, w.BOUND] ** -2
    error = ti[:, w.OWN_HURST] - ti[:, w.PREDICTED_HURST]
    noise = len(ni), ni[:, w.DCT_VARIANCE].sum(), weight.sum(), weight @ ni[:, w.FBM_SIGMA]
    return np.array([*noise, len(ti), ti[:, w.OWN_HURST].sum(), error.sum(), error @ error])


def _checked(
    estimate: Estimate, iteration: _Iteration, found: Survey, sums: _Sums, converged: bool
) -> Estimate:
    cuts, threshold = found.level_cuts(_CURVE_BINS), iteration.threshold

    def by_level(state: Array) -> Array:
        ni = state[state[..., w.BOUND] < threshold].astype(np.float64)
        return level_sums(cuts, ni[:, w.LEVEL], ni[:, w.DCT_VARIANCE])

    curve = binned_curve(iteration.state.total(by_level), found.centre, found.unit, _FEWEST_NI)
    remarks = [*found.remarks, *([] if converged else [NOT_CONVERGED])]
    # A bin's σ rests on six coefficients a window. Allow three standard errors and 5%.
    if np.any(np.abs(np.log(curve.sigma / estimate.sigma)) > 0.05 + 3 / np.sqrt(12 * curve.count)):
        remarks.append(SIGNAL_DEPENDENT)
    if len(curve.level) <= _CURVE_BINS / 2:
        sentence = "Half the levels have no noise-informative windows, and may be noisier."
        remarks.append(Remark("few_blocks", sentence))
    if sums.ni < 30:
        remarks.append(Remark("few_blocks", f"Only {sums.ni:.0f} windows are noise-informative."))
    return remarked(replace(estimate, curve=curve), *remarks)


NI_DCT = Method("ni-dct", checked_version(1), Options, partial(measure, by_dct=True))
NI_FBM = Method("ni-fbm", checked_version(1), Options, partial(measure, by_dct=False))

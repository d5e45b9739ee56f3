"""What is computed for each window: once from its pixels, and then in every iteration."""

from dataclasses import replace

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.dct import dct_matrix
from noisepipe.estimators.ni.model import HURST, RATIOS, model, quadratic_forms
from noisepipe.estimators.plane import Tile
from noisepipe.estimators.survey import Survey

# A window's description: these three, then Q. Its level is NaN if it is rejected.
LEVEL, DCT_VARIANCE, SAMPLE_VARIANCE = range(3)
DESCRIPTION = 3 + len(HURST) * len(RATIOS)
# Its state after an iteration: the first two again, then these.
BOUND, NEUTRAL_BOUND, OWN_HURST, PREDICTED_HURST, AMPLITUDE, FBM_SIGMA = range(2, 8)
STATE = 8


def describe(tile: Tile, found: Survey, size: int, clipped_share: float) -> Array:
    windows = replace(found, floor=-np.inf, ceiling=np.inf).usable(tile).windows(size, size)
    floor, ceiling = (
        np.float32((v - found.centre) * (1 / found.unit)) for v in (found.floor, found.ceiling)
    )
    basis = dct_matrix(size)
    highest = [(i, j) for i in range(size) for j in range(size) if i + j >= 2 * size - 4]
    stencils = np.array([np.outer(basis[i], basis[j]).ravel() for i, j in highest], np.float32).T
    out = np.empty((*windows.shape[:2], DESCRIPTION), np.float32)
    for row, described in zip(windows, out, strict=True):
        pixels = row.reshape(-1, size * size)
        level = pixels.mean(axis=1)
        centred = pixels - level[:, None]
        described[:, DCT_VARIANCE] = np.square(centred @ stencils).mean(axis=1)
        variance = np.square(centred).sum(axis=1) / (size * size - 1)
        described[:, SAMPLE_VARIANCE] = variance
        clipped = ((pixels <= floor) | (pixels >= ceiling)).mean(axis=1) > clipped_share
        varies = (np.ptp(pixels, axis=1) > 0) & (variance < 1e30)
        described[:, LEVEL] = np.where(varies & ~clipped, level, np.nan)
        described[:, 3:] = quadratic_forms(pixels, size).reshape(len(pixels), DESCRIPTION - 3)
    return out


def judge(
    described: Array,
    predicted: Array,
    size: int,
    sigma: float,
    hurst_variance: float,
    fbm_below: float = 0,
) -> Array:
    """Eqs. 9, 11, 7 and 13, with the Hurst exponents `predicted` from the neighbours. Eq. 13 is
    solved only where the bound is under `fbm_below`."""
    tables = model(size)
    bounds = np.sqrt(tables.variance + np.float32(hurst_variance) * tables.sensitivity**2)
    state = np.full((*described.shape[:2], STATE), np.nan, np.float32)
    _judge(
        np.ascontiguousarray(described).reshape(-1, DESCRIPTION),
        np.ascontiguousarray(predicted).ravel(),
        float(sigma),
        float(fbm_below),
        size * size - 1,
        tables.log_determinant,
        np.log(bounds),
        state.reshape(-1, STATE),
    )
    return state


@kernel
def _judge(
    described: Array,
    predicted: Array,
    sigma: float,
    fbm_below: float,
    count: int,
    log_determinant: Array,
    log_bounds: Array,
    state: Array,
) -> None:
    steps = len(RATIOS)
    precision = np.float32(1 / sigma**2)
    cost, own = np.empty(steps), np.empty(len(HURST))
    forms, determinants = np.empty(steps), np.empty(steps)
    for i in range(len(described)):
        window, out = described[i], state[i]
        if np.isnan(window[LEVEL]):
            continue
        out[LEVEL], out[DCT_VARIANCE] = window[LEVEL], window[DCT_VARIANCE]
        position = min(predicted[i] * (len(HURST) - 1), len(HURST) - 1.001)
        h, share = int(position), position % 1
        below, above, rest = window[3 + h * steps :], window[3 + (h + 1) * steps :], 1 - share
        for r in range(steps):
            forms[r] = rest * below[r] + share * above[r]
            determinants[r] = rest * log_determinant[h, r] + share * log_determinant[h + 1, r]
            cost[r] = forms[r] * precision + determinants[r]
        ratio = _lowest(cost)[0]
        out[PREDICTED_HURST] = predicted[i]
        out[AMPLITUDE] = sigma * _at(RATIOS, ratio)
        out[BOUND] = np.exp(
            rest * _at(log_bounds[h], ratio) + share * _at(log_bounds[h + 1], ratio)
        )

        r = int(ratio + 0.5)
        for h in range(len(HURST)):  # downhill from the last minimum: a full scan costs 5× more
            row = window[3 + h * steps : 3 + (h + 1) * steps]
            r, own[h] = _descend(row, precision, log_determinant[h], r)
            if HURST[h] == 0.5:
                out[NEUTRAL_BOUND] = np.exp(log_bounds[h, r])
        # With no texture at all, every H is as likely.
        out[OWN_HURST] = 0.5 if _range(own) < 1e-2 else _at(HURST, _lowest(own)[0])
        if out[BOUND] < fbm_below:
            for r in range(steps):  # for each ratio, the likeliest σn² is Q/K
                cost[r] = count * np.log(forms[r]) + determinants[r]
            out[FBM_SIGMA] = np.sqrt(_at(forms, _lowest(cost)[0]) / count)


@kernel
def _descend(forms: Array, precision: np.float32, determinants: Array, r: int) -> tuple[int, float]:
    here = forms[r] * precision + determinants[r]
    while True:
        low, high = max(r - 1, 0), min(r + 1, len(forms) - 1)
        before = forms[low] * precision + determinants[low]
        after = forms[high] * precision + determinants[high]
        if not min(before, after) < here:
            return r, _vertex(before, here, after)[1] if low < r < high else here
        r, here = (low, before) if before < after else (high, after)


@kernel
def _vertex(before: float, here: float, after: float) -> tuple[float, float]:
    slope = (after - before) / 2
    shift = -slope / max(before - 2 * here + after, 1e-30)
    return shift, here + slope * shift / 2


@kernel
def _lowest(values: Array) -> tuple[float, float]:
    """Where the minimum is and its value, between the table's points."""
    best = 0
    for i in range(1, len(values)):
        if values[i] < values[best]:
            best = i
    if best == 0 or best == len(values) - 1:
        return float(best), values[best]
    shift, value = _vertex(values[best - 1], values[best], values[best + 1])
    return best + shift, value


@kernel
def _range(values: Array) -> float:
    low = high = values[0]
    for i in range(1, len(values)):
        low, high = min(low, values[i]), max(high, values[i])
    return high - low


@kernel
def _at(values: Array, position: float) -> float:
    i = min(max(int(position), 0), len(values) - 2)
    return values[i] + (position - i) * (values[i + 1] - values[i])

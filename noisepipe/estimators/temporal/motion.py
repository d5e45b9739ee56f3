"""What a pair of frames changes as a whole: their position, light and focus."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from noisepipe.common.result import Array
from noisepipe.estimators.temporal.neighbours import block_sums
from noisepipe.estimators.temporal.stream import Lattices

_SEARCHED = 256  # the side of the part in which a shift is sought
_BLOCK = 8
_LEAST_SIDE = 3 * _BLOCK
_WORTH_SHIFTING = 0.95  # of the mean step; less is left to the regression
_FITTED = 1 << 13  # pixels at most, in the regression
_PIXELS_A_TERM = 24
FEWEST_PIXELS = 2 * _PIXELS_A_TERM  # for an offset and a gain
_SIGNIFICANT = 4  # times what noise explains: χ² of 2 terms gets there in 2% of pairs, of 9 never
# Terms that fall as 1/n, as those of a sharp shift do, leave 1.6 times the second one's power.
_REMAINDER = 3

Shift = tuple[int, int]


def _stencils() -> Array:
    """The level, its Laplacian, and its differences over one and then two pixels."""
    stencils = np.zeros((8, 5, 5), np.float32)
    stencils[:2, 2, 2] = 1
    stencils[1, [1, 2, 2, 3], [2, 1, 3, 2]] = -0.25
    for i, (y, x) in enumerate([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)], 2):
        stencils[i, 2 + y, 2 + x], stencils[i, 2 - y, 2 - x] = 1, -1
    return stencils


_STENCILS = _stencils()
_OUTER = 2  # the last stencils, which reach two pixels


def whole_shift(first: Array, second: Array, where: Lattices) -> Shift:
    """The peak of the frames' cross-correlation, if moving by it makes them more alike."""
    if min(first.shape) < _LEAST_SIDE:
        return 0, 0
    ys, xs = (slice(max(n - _SEARCHED, 0) // 2, (n + _SEARCHED) // 2) for n in first.shape)
    first, second = first[ys, xs], second[ys, xs]
    before, after = (fft.rfft2(_tapered(frame)) for frame in (first, second))
    cross = after * before.conj()
    # Half whitened: shading no longer widens the peak, and noise does not yet drown it.
    surface = fft.irfft2(cross / np.sqrt(np.abs(cross) + np.float32(1e-30)), first.shape)
    peak = np.unravel_index(surface.argmax(), surface.shape)
    y, x = (int((p + n // 2) % n - n // 2) for p, n in zip(peak, first.shape, strict=True))
    if not (y or x):
        return 0, 0
    change = moved_back(second, (y, x), (where[0][ys], where[1][xs])) - first
    shared = ~np.isnan(change + second)
    if np.count_nonzero(shared) < max(np.count_nonzero(first == first) / 2, _LEAST_SIDE**2 / 2):
        return 0, 0
    moved, unmoved = (
        block_sums(np.where(shared, np.abs(d - d[shared].mean()), 0), _BLOCK, _BLOCK)
        for d in (change, second - first)
    )
    # Between blocks, as neighbours may share noise. The search tried thousands of shifts.
    chance = _SIGNIFICANT * (moved - unmoved).std() * np.sqrt(moved.size)
    return (y, x) if moved.sum() + chance < _WORTH_SHIFTING * unmoved.sum() else (0, 0)


def _tapered(frame: Array) -> Array:
    present = frame == frame
    mean = frame.sum(where=present) / np.float32(np.count_nonzero(present))
    return np.where(present, frame - mean, np.float32(0)) * _window(*frame.shape)


@lru_cache(maxsize=4)
def _window(height: int, width: int) -> Array:
    return np.sqrt(np.outer(np.hanning(height), np.hanning(width))).astype(np.float32)


def moved_back(frame: Array, shift: Shift, where: Lattices) -> Array:
    """NaN where the pixel would come from beyond the edge, or from another patch."""
    if not any(shift):
        return frame
    moved = np.roll(frame, np.negative(shift), (0, 1))
    rows, columns = (np.roll(at, -by) != at + by for at, by in zip(where, shift, strict=True))
    moved[rows] = moved[:, columns] = np.nan
    return moved


def pattern_in(change: Array, shift: Shift, where: Lattices) -> Array | float:
    """What a fixed pattern adds to each squared change, if it surely adds any.

    It does not move with the scene, so each of its pixels enters two changes with opposite signs,
    one shift apart. Their covariance is minus half of what it adds.
    """
    products = np.array(
        [change * moved_back(change, by, where) for by in (shift, (-shift[0], -shift[1]))]
    )
    if not -np.nansum(products[0]) > _SIGNIFICANT * np.sqrt(np.nansum(products[0] ** 2.0)):
        return 0
    partners = np.maximum((products == products).sum(axis=0), 1)
    return np.asarray(-2 * np.nansum(products, axis=0) / partners)


class Steadied(NamedTuple):
    change: Array
    doubt: float = 0  # the share of its variance that may still be the scene's


def steadied(change: Array, level: Array, weight: Array) -> Steadied:
    """The change, less its regression on filtered copies of the level.

    Flicker and bleaching make it a multiple of the level, a shift within a pixel one of the
    level's slopes, and a change of focus one of its Laplacian. Noise in the difference of two
    frames is uncorrelated with any filter of their sum, so the fit takes none of it.
    """
    for stencils in (_STENCILS, _STENCILS[:1, 2:3, 2:3]):
        design, target = _design(change, level, weight, stencils)
        if len(target) >= _PIXELS_A_TERM * len(design):
            break
    else:
        return Steadied(change)
    # Orthonormal terms, in order: each one's square is what it explains beyond those before it.
    gram = design @ design.T
    if not (np.isfinite(gram).all() and gram.diagonal().all()):
        return Steadied(change)
    unmix = np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal())))
    terms = unmix @ design * target
    explained, by_noise = terms.sum(axis=1) ** 2, np.einsum("ij,ij->i", terms, terms)
    if explained.sum() <= _SIGNIFICANT * by_noise.sum():
        return Steadied(change)
    offset, *amounts = (terms.sum(axis=1) @ unmix).astype(np.float32)
    kernel = np.tensordot(amounts, stencils, 1)
    rest = change - offset - ndimage.correlate(level, kernel, mode="constant", cval=np.nan)
    added = _passed_on(kernel, rest, weight)
    left = max(float(target @ target - explained.sum()), 1e-30)
    outer = (explained - by_noise)[-_OUTER:].sum() if len(stencils) > 1 else 0
    # A term takes one pixel's noise from those it was fitted on, and adds as much to the others.
    scale = (1 + added) * (1 + len(design) * (1 / len(target) - 2 / np.count_nonzero(weight)))
    doubt = added / (1 + added) + _REMAINDER * max(outer, 0) / left
    return Steadied(rest / np.float32(np.sqrt(scale)), min(doubt, 1))


def _passed_on(kernel: Array, rest: Array, weight: Array) -> float:
    """The level has a quarter of the change's noise variance, and the filter passes that on: all
    of its gain for white noise, and for smoother noise what it passes of the residual."""
    (_, filtered), plain = _design(rest, rest, weight, kernel[None])
    return float(np.fmin(np.square(kernel).sum(), filtered @ filtered / (plain @ plain))) / 4


def _design(change: Array, level: Array, weight: Array, stencils: Array) -> tuple[Array, Array]:
    """(terms, pixels) and the change there, weighted, on a lattice of pixels."""
    side, step = stencils.shape[1], math.ceil(math.sqrt(level.size / _FITTED))
    if min(level.shape) < side:
        return np.empty((1, 0)), np.empty(0)
    windows = np.lib.stride_tricks.sliding_window_view(level, (side, side))[::step, ::step]
    ys, xs = (slice(side // 2, n - side // 2, step) for n in level.shape)
    terms = stencils.reshape(len(stencils), -1) @ windows.reshape(-1, side * side).T
    weight, target = weight[ys, xs].ravel().astype(np.float64), change[ys, xs].ravel()
    used = (weight > 0) & ~np.isnan(terms[0] + target)
    weight = weight[used]
    return np.vstack([weight, terms[:, used] * weight]), target[used] * weight

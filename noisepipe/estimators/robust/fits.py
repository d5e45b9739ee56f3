"""Noise apart from texture, by small weighted least squares.

Flat blocks still hold some texture. Its spectrum is measured, as the excess of the next flattest
blocks, and fitted along with the noise's. It is trusted only loosely, so the more texture there
is, the more the fit leans on the highest frequencies.
"""

import numpy as np

from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.dct import dct_matrix
from noisepipe.estimators.robust.blocks import BAND, BAND_SIZES, SIZE
from noisepipe.result import Array

OVERLAP = 2.2  # blocks at a stride of 4 that say as much as one independent block, by simulation
INNER = np.flatnonzero(BAND >= 0)
_ROW, _COLUMN = np.divmod(INNER, SIZE)
_BASIS = dct_matrix(SIZE)
# The power of each 1-D coefficient, for unit covariance at lags 0, 1 and 2.
LAGS = np.column_stack(
    [np.ones(SIZE), *(2 * (_BASIS[:, k:] * _BASIS[:, :-k]).sum(1) for k in (1, 2))]
)

_SPECTRUM_DOUBT = 0.5  # of the texture in one coefficient
_BAND_DOUBT = 1.5  # of the texture in a band: more, as all level bins share the error
_LEAST_NOISE = 0.4  # of the cleanest band. Less would be a guess: stop there, at an upper bound
_CHOSEN_DOUBT = 0.15  # of the lowest band, which took part in the choice of blocks


@kernel
def fit_spectrum(flat: Array, texture: Array, count: float, white: bool) -> tuple[Array, Array]:
    """flat = variance · shape + amount · texture over the 49 inner coefficients, for a shape that
    is white, or separable with two lags. Returns the shape, and (variance, amount, ρy, ρx, χ²)."""
    terms = 1 if white else LAGS.shape[1]
    along = np.ones((2, SIZE))
    design, shape = np.empty((len(flat), terms + 1)), np.ones(len(flat))
    doubt = flat * flat * (2 / count + 0.1 * texture / texture.max())
    found, floor = np.zeros(5), (0.002 * flat.sum() / len(flat)) ** 2
    for step in range(4 if white else 8):  # the two axes take turns
        axis = step % 2
        own, other = (_ROW, _COLUMN) if axis == 0 else (_COLUMN, _ROW)
        for k in range(len(flat)):
            for term in range(terms):
                design[k, term] = LAGS[own[k], term] * along[1 - axis, other[k]]
            design[k, terms] = texture[k]
        solution = _solve(design, flat, doubt, terms + 1)[0]
        if not solution[terms] > 0:
            solution = _solve(design, flat, doubt, terms)[0]
        found[0], found[1], found[4] = solution[0], solution[terms], 0
        for term in range(1, terms):
            for u in range(SIZE):
                so_far = along[axis, u] if term > 1 else 1
                along[axis, u] = so_far + LAGS[u, term] * solution[term] / solution[0]
            found[2 + axis] = solution[1] / solution[0]
        for k in range(len(flat)):
            shape[k] = along[0, _ROW[k]] * along[1, _COLUMN[k]]
            leak = found[1] * texture[k]
            doubt[k] = flat[k] ** 2 * (2 / count + 1e-4) + (_SPECTRUM_DOUBT * leak) ** 2 + floor
            found[4] += (flat[k] - found[0] * shape[k] - leak) ** 2 / doubt[k]
    return shape, found


@kernel
def fit_bands(energies: Array, counts: Array, shape: Array, texture: Array, loose: Array) -> Array:
    """energies = variance · shape + amount · texture over the five bands, in each level bin.
    `loose` is texture's shape at its flattest. Returns rows of variance, of its error, and of the
    texture that was taken off it."""
    found = np.empty((3, len(energies)))
    design, doubt = np.empty((len(shape), 2)), np.empty(len(shape))
    for k in range(len(shape)):
        design[k, 0], design[k, 1] = shape[k], texture[k]
    coloured = 0.02 * (shape.min() < 1)  # the shape's own error
    for j in range(len(energies)):
        energy = energies[j]
        variance = (energy / shape).min() if coloured else energy[-1]
        amount = max((energy[1] - variance * shape[1]) / texture[1], 0)
        for _ in range(3):
            for k in range(len(shape)):
                # Chance, by the model's energy: the band's own would favour the low ones.
                expected = max(variance * shape[k] + amount * texture[k], energy[k] / 2, 1e-15)
                doubt[k] = 2 * expected**2 / (counts[j] * BAND_SIZES[k])
                doubt[k] += (_BAND_DOUBT * amount * loose[k]) ** 2 + (coloured * variance) ** 2
            doubt[0] += (_CHOSEN_DOUBT * energy[0]) ** 2
            solution, covariance = _solve(design, energy, doubt, 2)
            variance, amount = solution[0], max(solution[1], 0)
        found[2, j] = _solve(design, energy, doubt, 1)[0][0] - variance
        least = (energy / shape).min() * _LEAST_NOISE
        found[0, j] = variance if variance > least else least
        found[1, j] = np.sqrt(covariance[0, 0])
    return found


@kernel
def _solve(design: Array, values: Array, variances: Array, terms: int) -> tuple[Array, Array]:
    """For the first `terms` columns: the solution and its covariance. Gauss-Jordan in place,
    which needs no pivoting here and, unlike LAPACK, never raises."""
    inverse, right = np.zeros((terms, terms)), np.zeros(terms)
    for k in range(len(values)):
        for i in range(terms):
            weighted = design[k, i] / variances[k]
            right[i] += weighted * values[k]
            for j in range(terms):
                inverse[i, j] += weighted * design[k, j]
    for i in range(terms):
        pivot, inverse[i, i] = inverse[i, i], 1
        for j in range(terms):
            inverse[i, j] /= pivot
        for row in range(terms):
            if row != i:
                factor, inverse[row, i] = inverse[row, i], 0
                for j in range(terms):
                    inverse[row, j] -= factor * inverse[i, j]
    solution = np.zeros(design.shape[1])
    for i in range(terms):
        for j in range(terms):
            solution[i] += inverse[i, j] * right[j]
    return solution, inverse

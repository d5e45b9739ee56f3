"""The orthonormal DCT-II as a matrix."""

import numpy as np

from noisepipe.common.result import Array


def dct_matrix(size: int) -> Array:
    """Row k is the k-th basis vector."""
    k, n = np.ogrid[:size, :size]
    matrix = np.sqrt(2 / size) * np.cos(np.pi * (2 * n + 1) * k / (2 * size))
    matrix[0] /= np.sqrt(2)
    return matrix

"""The ten pre-filters (section 2.2.1), each of unit L2 norm."""

from functools import cache
from typing import Literal

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.dct import dct_matrix

Prefilter = Literal[
    "identity",
    "derivative",
    "laplace",
    "laplace2",
    "laplace3",
    "laplace4",
    "dct7",
    "dct5",
    "dct3",
    "immerkaer",
]


def stencil(name: Prefilter) -> Array:
    if name == "identity":
        weights = np.ones((1, 1))
    elif name == "derivative":  # along the diagonal, as the sum of the two forward differences
        weights = np.array([[0.0, 0, 0], [0, -2, 1], [0, 1, 0]])
    elif name == "immerkaer":
        weights = np.outer([1.0, -2, 1], [1, -2, 1])
    elif name.startswith("dct"):
        highest = dct_matrix(int(name[3:]))[-1]
        weights = np.outer(highest, highest)  # eq. 4
    else:
        weights = np.ones((1, 1))
        for _ in range(int(name[7:] or 1)):
            padded = np.pad(weights, 1)
            weights = sum(np.roll(padded, s, a) for s in (-1, 1) for a in (0, 1)) - 4 * padded
    return weights / np.linalg.norm(weights)


@cache
def separable_terms(name: Prefilter) -> tuple[Array, Array]:
    """(down, across), with stencil = down.T @ across. The DCT filters need one term."""
    left, strength, right = np.linalg.svd(stencil(name))
    rank = int((strength > 1e-9).sum())
    down = np.ascontiguousarray((left[:, :rank] * strength[:rank]).T, np.float32)
    return down, np.ascontiguousarray(right[:rank], np.float32)

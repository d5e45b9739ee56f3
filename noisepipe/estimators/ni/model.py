"""Fractional Brownian texture plus white noise in one window, tabulated.

For each Hurst exponent, one generalised eigendecomposition makes the covariance of the window's
differences diagonal: σn²·(1 + ratio²·λ), with ratio = σx/σn. Then -2·ln L of eq. 3 is
Q/σn² + log_determinant + K·ln σn², where Q depends on the window, H and the ratio, but not on σn.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import eigh

from noisepipe.common.result import Array

# Not quite 0 and 1: at 0 texture is noise, and at 1 it is a tilted plane.
HURST = np.linspace(0, 1, 11).clip(0.01, 0.99)
RATIOS = np.concatenate([[0], np.geomspace(0.04, 1000, 35)])


@dataclass(frozen=True)
class Model:
    """The tables' first two axes are HURST and RATIOS."""

    whiten: Array  # (H, K, K): differences to independent components
    weights: Array  # (H, K, ratio): their squares to Q
    log_determinant: Array
    variance: Array  # eq. 5, relative to σn²
    sensitivity: Array  # eq. 6: the relative bias for a unit error in H


def texture_covariance(size: int, hurst: float) -> Array:
    """Eq. 2 at σx = 1, with the origin at the window's centre."""
    points = np.delete(np.indices((size, size)).reshape(2, -1).T - size // 2, size * size // 2, 0)
    to_origin = np.linalg.norm(points, axis=1) ** (2 * hurst)
    between = np.linalg.norm(points[:, None] - points, axis=2) ** (2 * hurst)
    return (to_origin[:, None] + to_origin - between) / 2


def differences(windows: Array) -> Array:
    """ΔY, from (n, size²) pixels."""
    centre = windows.shape[1] // 2
    return np.delete(windows, centre, axis=1) - windows[:, centre, None]


@cache
def model(size: int) -> Model:
    tables = []
    for hurst in HURST:
        strength, whiten = eigh(texture_covariance(size, hurst), np.eye(size * size - 1) + 1)
        step = 1e-4
        change = texture_covariance(size, hurst + step) - texture_covariance(size, hurst - step)
        by_hurst = np.einsum("ik,ij,jk->k", whiten, change / (2 * step), whiten)
        weights = 1 / (1 + np.outer(strength, RATIOS**2))
        # Eq. 4. Amplitude enters as σx², which changes neither eq. 5 nor 6 and is regular at 0.
        x, n, h = strength[:, None] * weights, 2 * weights, np.outer(by_hurst, RATIOS**2) * weights
        xx, nn, xn, hx, hn = (
            (p * q).sum(axis=0) / 2 for p, q in ((x, x), (n, n), (x, n), (h, x), (h, n))
        )
        determinant = xx * nn - xn**2
        tables.append(
            (
                whiten,
                weights,
                -np.log(weights).sum(axis=0),
                xx / determinant,
                (hn * xx - xn * hx) / determinant,
            )
        )
    return Model(*(np.array(table, np.float32) for table in zip(*tables, strict=True)))


def quadratic_forms(windows: Array, size: int) -> Array:
    """Q for each window, H and ratio."""
    tables = model(size)
    centred = differences(windows)
    forms = np.empty((len(windows), len(HURST), len(RATIOS)), np.float32)
    for h in range(len(HURST)):
        components = centred @ tables.whiten[h]
        forms[:, h] = np.square(components, out=components) @ tables.weights[h]
    return forms

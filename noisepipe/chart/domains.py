"""The data beside each model, in pixels, in Haar and DCT coefficients, and after stabilisation.

As in the paper, coefficients are made from pixels drawn at random from the patches. The models
go through the same steps, which gives Haar coefficients the Skellam law of eq. 9.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.dct import dct_matrix

PROBABILITIES = np.concatenate([lower := np.geomspace(1e-4, 0.5, 40), 1 - lower[-2::-1]])
_DRAWS = 400_000  # in all patches together
_SIDE = 8

Draw = Callable[[int, int], Array]  # so many values of a patch


class Fit(NamedTuple):
    """Variance = α·(mean - β); the circuit noise has mean μ_C and variance σ_C²."""

    alpha: float
    beta: float
    dark_mean: float
    dark_variance: float


class Comparison(NamedTuple):
    domain: str
    model: str
    data: Array  # quantiles at PROBABILITIES, in the model's standard deviations
    expected: Array
    tail_ratio: float
    spread_ratio: float


def comparisons(patches: Sequence[Array], fit: Fit) -> Iterator[Comparison]:
    rng = np.random.default_rng(0)
    means = np.array([patch.mean() for patch in patches])
    alpha, beta, dark_mean, dark_variance = fit
    photons = np.maximum((means - beta) / alpha, 1e-3)  # eq. 5
    signal = np.maximum((means - dark_mean) / alpha, 0)

    def data(i: int, n: int) -> Array:  # each pixel equally often, so that none is missed
        return np.resize(rng.permutation(patches[i]), n)[rng.permutation(n)]

    models: dict[str, Draw] = {
        "Poisson": lambda i, n: alpha * rng.poisson(photons[i], n) + beta,  # eq. 1
        "Gaussian": lambda i, n: rng.normal(means[i], alpha * np.sqrt(photons[i]), n),  # eq. 2
        "Poisson-Gaussian": lambda i, n: (
            alpha * rng.poisson(signal[i], n) + rng.normal(dark_mean, np.sqrt(dark_variance), n)
        ),  # eq. 3
    }
    variances = alpha**2 * photons
    for domain, coefficients in _DOMAINS.items():
        measured = coefficients(data, variances)
        for name, model in models.items():
            yield _compared(domain, name, measured, coefficients(model, variances))

    normal = rng.standard_normal(4 * _DRAWS)
    for name, origin, constant in (
        ("Bartlett", beta, 1 / 2),  # eq. 11
        ("Anscombe", beta, 3 / 8),
        ("generalised Anscombe", dark_mean, 3 / 8 + dark_variance / alpha**2),  # eq. 12
    ):

        def stabilised(i: int, n: int, shift: float = constant - origin / alpha) -> Array:
            return 2 * np.sqrt(np.maximum(data(i, n) / alpha + shift, 0))

        for domain, coefficients in _DOMAINS.items():
            yield _compared(
                f"{name}: {domain}", "normal", coefficients(stabilised, np.ones(len(means))), normal
            )

    def fisz(i: int, j: int) -> Array:  # eq. 13
        first, second = (data(k, _DRAWS // len(means)) for k in (i, j))
        scale = np.sqrt(np.maximum(alpha * (first + second - 2 * beta), 0))
        ratio = np.divide(first - second, scale, out=np.zeros(len(first)), where=scale > 0)
        return ratio - ratio.mean()

    for offset, domain in enumerate(("zero mean", "non-zero mean")):
        pooled = np.concatenate([fisz(i, i - offset) for i in range(offset, len(means))])
        yield _compared(f"Haar-Fisz: {domain}", "normal", pooled, normal)


def _centred(draw: Draw, i: int, n: int) -> Array:
    values = draw(i, n)
    return values - values.mean()


def _pixels(draw: Draw, variances: Array) -> Array:
    n = _DRAWS // len(variances)
    return np.concatenate([_centred(draw, i, n) / np.sqrt(v) for i, v in enumerate(variances)])


def _haar(draw: Draw, variances: Array, offset: int) -> Array:
    """Eq. 6, within a patch, or between two that are next in brightness."""
    n = _DRAWS // len(variances)
    return np.concatenate(
        [
            (_centred(draw, i, n) - _centred(draw, i - offset, n))
            / np.sqrt(variances[i] + variances[i - offset])
            for i in range(offset, len(variances))
        ]
    )


def _dct(draw: Draw, variances: Array) -> Array:
    """Eq. 10 as the orthonormal DCT-II, with a patch assigned to each pixel of an 8×8 block."""
    assigned = [i % len(variances) for i in range(_SIDE**2)]
    basis = np.kron(dct_matrix(_SIDE), dct_matrix(_SIDE))[1:]
    blocks = np.array([_centred(draw, i, _DRAWS // _SIDE**2) for i in assigned])
    return (basis @ blocks / np.sqrt(basis**2 @ variances[assigned])[:, None]).ravel()


_DOMAINS: dict[str, Callable[[Draw, Array], Array]] = {
    "pixel": _pixels,
    "Haar, zero mean": lambda draw, variances: _haar(draw, variances, 0),
    "Haar, non-zero mean": lambda draw, variances: _haar(draw, variances, 1),
    "DCT": _dct,
}


def _compared(domain: str, model: str, data: Array, expected: Array) -> Comparison:
    curves = (np.quantile(values, PROBABILITIES) for values in (data, expected))
    ours, theirs = (float(np.quantile(np.abs(values), 0.999)) for values in (data, expected))
    return Comparison(
        domain, model, next(curves), next(curves), ours / theirs, float(data.std() / expected.std())
    )

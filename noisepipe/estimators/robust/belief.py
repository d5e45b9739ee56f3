"""The fitted model's belief about the noise in each level bin."""

import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.robust.features import Features, features_of
from noisepipe.estimators.robust.judge import odds_of_residual, signs
from noisepipe.estimators.robust.network import Posterior, Weights, posterior
from noisepipe.estimators.robust.siblings import Kin
from noisepipe.estimators.robust.tiers import ALL, Tiers

WEIGHTS_FILE = "weights.npz"
TAIL = 0.025
# Each side of a belief is taken as a Laplace distribution's, with this many scales to its 95% end.
SCALES = -math.log(2 * TAIL)


class Belief(NamedTuple):
    """For each bin, by rising level."""

    level: Array
    variance: Array
    below: Array  # to the ends of the 95% interval, in the variance's logarithm
    above: Array
    correlation: Array  # (bins, 2): down and across
    order: Array  # each one's number in `tiers`
    tiers: Tiers
    probability: float = 1


@cache
def fitted_weights() -> Weights:
    with (files(__package__) / WEIGHTS_FILE).open("rb") as file:
        return {name: values.astype(np.float32) for name, values in np.load(file).items()}


def inferred(
    weights: Weights, views: list[Tiers], uneven: tuple[float, float]
) -> tuple[Features, Posterior]:
    """For the plane alone and perhaps its residual, at the same levels."""
    each = [features_of(tiers, views[0].reference, uneven) for tiers in views]
    features = Features(*map(np.array, zip(*each, strict=True)))
    return features, posterior(np, weights, features, np.ones_like(features.floor))


def bin_shares(tiers: Tiers) -> Array:
    return tiers.count[:, ALL] / tiers.count[:, ALL].sum()


def beliefs(views: list[Tiers], uneven: tuple[float, float], kin: Kin | None) -> list[Belief]:
    """The more probable first."""
    weights = fitted_weights()
    features, found = inferred(weights, views, uneven)
    chances = [1.0]
    if kin:
        odds = odds_of_residual(np, weights, signs(kin, features, found, bin_shares(views[0])))
        if math.isfinite(odds):
            chances = [0.5 + side * math.tanh(odds / 2) / 2 for side in (-1, 1)]
    order = views[0].reference.argsort()
    less = _least_relative_error(found.below)
    variance = np.exp(found.median - less) * features.floor
    columns = (variance, found.below - less, found.above + less, found.correlation)
    each = []
    for i, (tiers, chance) in enumerate(zip(views, chances, strict=False)):
        own = [views[0].reference[order], *(c[i, order].astype(float) for c in columns)]
        each.append(Belief._make([*own, order, tiers, chance]))
    return sorted(each, key=lambda belief: -belief.probability)


def _least_relative_error(below: Array) -> Array:
    """How far below the median lies the figure whose expected relative error in σ is least. That is
    the median under weights of 1/σ, which stretch the lower side's scale s to s/(1 - s). It matters
    only where texture leaves little more than an upper bound."""
    scale = np.minimum(below / SCALES / 2, 0.6)  # in the logarithm of σ
    return 2 * scale / (1 - scale) * np.log(1 + scale)

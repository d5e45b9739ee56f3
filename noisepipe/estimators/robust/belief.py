"""The fitted model's belief about the noise in each level bin."""

import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import OK_WITHIN, Array
from noisepipe.estimators.robust.blocks import ACROSS, BAND_SIZES, BANDS, DOWN, OVERLAP, SIZE
from noisepipe.estimators.robust.features import Features, features_of
from noisepipe.estimators.robust.judge import odds_of_residual, signs
from noisepipe.estimators.robust.network import Posterior, Weights, posterior
from noisepipe.estimators.robust.siblings import Kin
from noisepipe.estimators.robust.tiers import ALL, Tiers

WEIGHTS_FILE = "weights.npz"
TAIL = 0.025
# Each side of a belief is taken as a Laplace distribution's, with this many scales to its 95% end.
SCALES = -math.log(2 * TAIL)
# Among three planes, mixed colours look just like frames with fixed pattern. So a plane that is sure
# of itself keeps its own figure, and the interval spans both.
_COLOURS, _BENEFIT_OF_THE_DOUBT = 3, 0.6
_OUTLIER = 30  # times the usual power, in a block that was left out
_LEAST_ROOM = 0.75  # of the interval's lower side is left to the upper: chance works both ways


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
            alone = 0.5 - math.tanh(odds / 2) / 2
            is_sure = bin_shares(views[0]) @ (found.below[0] + found.above[0]) < 2 * OK_WITHIN
            if is_sure and len(kin.chosen) < _COLOURS:
                alone = max(alone, _BENEFIT_OF_THE_DOUBT)
            chances = [alone, 1 - alone]
    order = views[0].reference.argsort()
    less = _least_relative_error(found.below)
    variance = np.exp(found.median - less) * features.floor
    below, above = found.below - less, found.above + less
    room = np.log(_ceiling(views[0], features.power[0]) * features.floor[0] / variance[0])
    above[0] = np.minimum(above[0], np.maximum(room, _LEAST_ROOM * below[0]))
    columns = (variance, below, above, found.correlation)
    each = []
    for i, (tiers, chance) in enumerate(zip(views, chances, strict=False)):
        own = [views[0].reference[order], *(c[i, order].astype(float) for c in columns)]
        each.append(Belief._make([*own, order, tiers, chance]))
    return sorted(each, key=lambda belief: -belief.probability)


def _ceiling(tiers: Tiers, power: Array) -> Array:
    """Over the floor. Texture only adds, so the noise is at most the power of all blocks at all
    frequencies, with two standard errors and whatever the outliers may have held."""
    bands = power[:, ALL * BANDS : (ALL + 1) * BANDS]
    unseen = 2 * bands[:, DOWN + ACROSS == 1].max(1)  # in the blocks' means, if it is correlated
    chance = np.sqrt(OVERLAP * tiers.scatter[:, ALL].clip(0).mean(1) / tiers.count[:, ALL])
    return (bands @ BAND_SIZES + unseen) / SIZE**2 * (1 + 2 * chance + _OUTLIER * tiers.outliers)


def _least_relative_error(below: Array) -> Array:
    """How far below the median lies the figure whose expected relative error in σ is least. That is
    the median under weights of 1/σ, which stretch the lower side's scale s to s/(1 - s). It matters
    only where texture leaves little more than an upper bound."""
    scale = np.minimum(below / SCALES / 2, 0.6)  # in the logarithm of σ
    return 2 * scale / (1 - scale) * np.log(1 + scale)

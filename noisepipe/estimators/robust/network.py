"""The posterior of each level bin's variance under the model of scenes and noise in `simulator/`.

The likelihood cannot be written down, so a small network was fitted to its quantiles (`make fit`).
The same functions run in the fit, with JAX for `xp`. Arrays are (planes, bins, ...), and `present`
is 1 for the bins that a plane has.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from noisepipe.estimators.robust.blocks import BAND_SIZES
from noisepipe.estimators.robust.features import CELLS, Features
from noisepipe.estimators.robust.tiers import TIERS

Weights = Mapping[str, Any]
HEADS = 4
_PLAIN_MEAN = np.tile(BAND_SIZES, TIERS).astype(np.float32)
_NARROWEST = 0.006  # of the variance: how well the simulator knows its own truth
_FADING = np.array([[0], [-10]], np.float32)  # not at all, and within a tenth of the levels' span


class Posterior(NamedTuple):
    """In the logarithm of the variance over the bin's floor."""

    median: Any
    below: Any  # from there to the ends of the 95% interval
    above: Any
    correlation: Any  # of the noise in neighbouring pixels: down and across
    own: Any  # before the other bins' line had its say
    own_error: Any  # the mean absolute error of that


def posterior(xp: Any, weights: Weights, features: Features, present: Any) -> Posterior:
    hidden = layer(xp, weights, "second", layer(xp, weights, "first", features.numbers))
    for name in ("compare", "revise"):
        hidden = hidden + _with_all_bins(xp, weights, name, hidden, present)
    # The variance is a weighted mean of the measured powers: of all, if the noise is coloured and
    # the ground flat; of the highest frequencies in the flattest tier, if texture is everywhere.
    said = linear(weights, "mean", hidden)
    shares = xp.exp(3 * xp.arcsinh(said[..., :CELLS])) * _PLAIN_MEAN
    own = xp.log((shares * features.power).sum(-1) / shares.sum(-1)) + 0.1 * said[..., CELLS]
    own_error = _NARROWEST / 2 + xp.exp(said[..., CELLS + 1] - 3)

    misses = _misses_of_lines(xp, features, xp.exp(own) * features.floor, own_error, present)
    asked = xp.concatenate([hidden, xp.arcsinh(misses / own_error[..., None])], -1)
    hidden = layer(xp, weights, "lines", asked)
    said = linear(
        weights, "result", hidden + _with_all_bins(xp, weights, "settle", hidden, present)
    )
    median = own + (misses * 0.5 * (1 + xp.tanh(said[..., :2] - 0.5))).sum(-1) + 0.1 * said[..., 2]
    reach = _NARROWEST + xp.exp(xp.minimum(said[..., 3:5] - 2, 3))
    return Posterior(median, reach[..., 0], reach[..., 1], 0.2 * said[..., 5:], own, own_error)


def linear(weights: Weights, name: str, numbers: Any) -> Any:
    return numbers @ weights[name] + weights[name + "_bias"]


def layer(xp: Any, weights: Weights, name: str, numbers: Any) -> Any:
    return _bent(xp, linear(weights, name, numbers))


def _bent(xp: Any, numbers: Any) -> Any:
    return numbers + numbers * xp.tanh(numbers)


def _with_all_bins(xp: Any, weights: Weights, name: str, hidden: Any, present: Any) -> Any:
    """The spectrum's shape is the instrument's, so each bin learns from the most telling ones."""
    said = linear(weights, name, hidden)
    telling = xp.exp(xp.arcsinh(said[..., :HEADS]) * 2) * present[..., None]
    parts = hidden.reshape(*hidden.shape[:2], HEADS, -1)
    pooled = (telling[..., None] * parts).sum(1) / telling.sum(1)[..., None]
    shared = linear(weights, f"{name}_all", pooled.reshape(len(hidden), 1, -1))
    return linear(weights, f"{name}_out", _bent(xp, said[..., HEADS:] + shared))


def _misses_of_lines(xp: Any, features: Features, variance: Any, error: Any, present: Any) -> Any:
    """(planes, bins, 2): the logarithm of a·x + b over each bin's variance, for the line through
    all bins and for one through those nearby."""
    apart = features.place[:, None, :] - features.place[:, :, None]
    ratio = variance[:, None, :] / variance[:, :, None]
    x, y = apart[:, :, None], ratio[:, :, None]
    weight = (present / error**2)[:, None, None] / (y * y + 1e-8) * xp.exp(abs(x) * _FADING)
    weight = weight / (weight.sum(-1, keepdims=True) + 1e-20)
    mean = (weight * x).sum(-1, keepdims=True)
    lever = weight * (x - mean)
    slope = (lever * y).sum(-1) / ((lever * (x - mean)).sum(-1) + 1e-7)
    return xp.log(xp.maximum((weight * y).sum(-1) - slope * mean[..., 0], 0.003))

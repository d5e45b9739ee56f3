"""From examples to the columns of numbers that the two networks are fitted on."""

import numpy as np

from noisepipe.estimators.robust.belief import SCALES, bin_shares, inferred
from noisepipe.estimators.robust.features import CELLS, COUNT, features_of
from noisepipe.estimators.robust.ground import LEVEL_BINS
from noisepipe.estimators.robust.judge import signs
from noisepipe.estimators.robust.tiers import ALL

# The weight of stacks that share noise: a sixth of those simulated, and a fiftieth in the prior. Above
# the interval's tail of a fortieth, no result that rests on siblings could be `ok` without proof.
_SHARING = 0.1


def network_rows(examples, sharing=True):
    """One for each plane and one for each residual, padded to the same number of bins. Without
    `sharing`, no residual of siblings that share their noise."""
    cancelled = [one for one in examples if one.kin and (sharing or one.kind != "shared noise")]
    views = [(one, False) for one in examples] + [(one, True) for one in cancelled]
    shape = (len(views), LEVEL_BINS)
    numbers, power = np.zeros((*shape, COUNT), np.float16), np.zeros((*shape, CELLS), np.float16)
    floor, place, truth, say = np.zeros((4, *shape), np.float32)
    floor[:] = 1
    correlation = np.zeros((*shape, 2), np.float32)
    for i, (example, is_residual) in enumerate(views):
        tiers, n = example.residual if is_residual else example.alone, len(example.truth)
        found = features_of(tiers, example.alone.reference, example.uneven)
        variance = example.truth[:, 0] + (0 if is_residual else example.pattern)
        correlation[i, :n] = example.truth[:, 1:] * (example.truth[:, 0] / variance)[:, None]
        if np.isfinite(found.numbers).all():
            numbers[i, :n], power[i, :n], floor[i, :n], place[i, :n] = found._replace(
                power=np.log(found.power)
            )
            floor[i] /= floor[i, :n].mean()
            truth[i, :n] = np.log(variance / found.floor).clip(-10, 10)
            say[i, :n] = 0.5 / n + 0.5 * tiers.count[:, ALL] / tiers.count[:, ALL].sum()
    return tuple(
        column[say[:, 0] > 0] for column in (numbers, power, floor, place, correlation, truth, say)
    )


def judge_rows(weights, examples):
    """For each example with siblings: its signs, and the log-likelihood of its truth under the
    posterior of the plane alone and under that of the residual."""
    rows = []
    for one in (one for one in examples if one.kin):
        features, found = inferred(weights, [one.alone, one.residual], one.uneven)
        shares = bin_shares(one.alone)
        miss = np.log(one.truth[:, 0] / features.floor) - found.median
        scale = np.where(miss > 0, found.above, found.below) / SCALES
        likelihood = -(abs(miss) / scale + np.log(scale)) @ shares
        rows.append(
            (
                signs(one.kin, features, found, shares),
                likelihood,
                _SHARING if one.kind == "shared noise" else 1,
            )
        )
    numbers, likelihood, say = map(np.array, zip(*rows, strict=True))
    sound = np.isfinite(numbers).all(1) & np.isfinite(likelihood).all(1)
    return numbers[sound], likelihood[sound].astype(np.float32), say[sound].astype(np.float32)

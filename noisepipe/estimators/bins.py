"""Level bins, and a noise curve from sums in them that merge by addition."""

import numpy as np

from noisepipe.common.result import Array, Curve
from noisepipe.estimators.compiled import loop


def spread_cuts(levels: Array, bins: int) -> Array:
    """Between bins of partly equal counts and partly equal widths, as a few bright levels carry
    much of the slope. `levels` is a sorted sample."""
    cuts = np.full(bins - 1, np.inf, np.float32)
    _spread(levels, cuts)
    return cuts


@loop
def _spread(levels: Array, cuts: Array) -> None:
    span = max(levels[-1] - levels[0], 1e-30)
    bins, cut, before = len(cuts) + 1, 1, 0.0
    for k in range(1, len(levels)):
        reached = 0.6 * k / (len(levels) - 1) + 0.4 * (levels[k] - levels[0]) / span
        while cut < bins and reached >= cut / bins:
            share = (cut / bins - before) / (reached - before)
            # A little more, so that rounding does not decide where equal levels go.
            cuts[cut - 1] = levels[k - 1] + share * (levels[k] - levels[k - 1]) + 1e-4 * span
            cut += 1
        before = reached


def level_sums(cuts: Array, level: Array, variance: Array) -> Array:
    """(3, bins): the count, and the sums of level and of variance."""
    bins = np.searchsorted(cuts, level)
    return np.array([np.bincount(bins, w, len(cuts) + 1) for w in (None, level, variance)])


def binned_curve(sums: Array, centre: float, unit: float, least: int) -> Curve:
    """In stored values, without the bins of fewer than `least`."""
    count, level, variance = sums[:, (sums[0] >= least) & (sums[2] > 0)]
    return Curve(centre + unit * level / count, unit * np.sqrt(variance / count), count.astype(int))

"""A noise curve from sums that merge by addition."""

import numpy as np

from noisepipe.result import Array, Curve


def level_sums(cuts: Array, level: Array, variance: Array) -> Array:
    """(3, bins): the count, and the sums of level and of variance."""
    bins = np.searchsorted(cuts, level)
    return np.array([np.bincount(bins, w, len(cuts) + 1) for w in (None, level, variance)])


def binned_curve(sums: Array, centre: float, unit: float, least: int) -> Curve:
    """In stored values, without the bins of fewer than `least`."""
    count, level, variance = sums[:, (sums[0] >= least) & (sums[2] > 0)]
    return Curve(centre + unit * level / count, unit * np.sqrt(variance / count), count.astype(int))

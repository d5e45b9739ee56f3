"""The variance at one level, and the 95% interval of all the beliefs about it together."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from noisepipe.estimators.robust.belief import SCALES, TAIL, Belief

_SHARES = np.array([1e-3, 0.01, TAIL, 0.05, 0.1, 0.2, 0.35, 0.5])
_STEPS = np.log(2 * _SHARES) / SCALES


class Interval(NamedTuple):
    variance: float
    low: float
    high: float


def interval_at(level: float, beliefs: Sequence[Belief]) -> Interval:
    each = [[float(np.interp(level, one.level, column)) for column in one[1:4]] for one in beliefs]
    variance, below, above = each[0]
    low, high = variance * math.exp(-below), variance * math.exp(above)
    if len(each) > 1:
        ladders = [math.log(v) + np.append(p * _STEPS, -q * _STEPS[-2::-1]) for v, p, q in each]
        grid, shares = np.sort(np.concatenate(ladders)), np.append(_SHARES, 1 - _SHARES[-2::-1])
        mixed: Any = sum(
            one.probability * np.interp(grid, ladder, shares, 0, 1)
            for one, ladder in zip(beliefs, ladders, strict=True)
        )
        low, high = np.exp(np.interp([TAIL, 1 - TAIL], mixed, grid)).tolist()
    return Interval(variance, min(low, variance), max(high, variance))

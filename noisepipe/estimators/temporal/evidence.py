"""What the batches of a series tell besides the variance: how far to trust it."""

import math

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.temporal.neighbours import Correlations
from noisepipe.estimators.temporal.pairs import Changes

_JUMP = 4  # standard errors


class Evidence:
    """Running sums. Powers are sums of squared changes, each over the model's variance."""

    def __init__(self) -> None:
        self.kept = self.wild = self.moving = 0
        self.power = self.rare_power = 0.0
        self.variance = self.wild_variance = self.moving_variance = 0.0
        self.unsteady_power = 0.0  # left by steadying, or in single pairs beyond the others
        self._correlations = np.zeros(len(Correlations._fields))
        self._last_mean = math.nan
        self._last_moving: list[Array] = []
        self._recurrences = np.zeros(2)  # beyond chance: those found, and those possible

    @property
    def correlations(self) -> Correlations:
        return Correlations(*(self._correlations / self.power).tolist())

    @property
    def persistence(self) -> float:
        """The share of what moves that moves again in the next pair of two other frames."""
        found, possible = self._recurrences
        return float(found / possible) if possible else 0

    def add(self, found: Changes) -> None:
        powers, counts = found.power.sum(axis=(1, 2), dtype=float), found.kept.sum(axis=(1, 2))
        if not (power := float(powers.sum())) > 0:
            return
        correlations = Correlations.of(found.z, found.kept)
        self._correlations += power * np.array(correlations)
        self.kept += int(counts.sum())
        self.power += power
        self.wild += found.wild
        self.wild_variance += found.wild_variance
        self.rare_power += found.rare_power
        self._follow(found)
        # A jump that nothing explains raises one pair or two: a step up, and one down.
        means = np.append(self._last_mean, powers / counts)
        scatter = np.square(found.power, dtype=float).sum() / counts.sum() * correlations.crowding
        beyond = np.abs(np.diff(means)) - _JUMP * np.sqrt(2 * scatter / counts)
        self.unsteady_power += found.doubt * power + float(counts @ np.fmax(beyond, 0))
        self._last_mean = means[-1]

    def _follow(self, found: Changes) -> None:
        self.moving += int(np.count_nonzero(found.moving))
        self.moving_variance += found.moving_variance
        self.variance += float(found.variance.sum(dtype=float))
        masks = np.array([*self._last_moving, *found.moving])
        self._last_moving = list(masks[-2:].copy())
        if len(masks) > 2:
            earlier, later = np.count_nonzero(masks[:-2]), np.count_nonzero(masks[2:])
            chance = earlier * later / masks[2:].size
            self._recurrences += (
                np.array([np.count_nonzero(masks[:-2] & masks[2:]), later]) - chance
            )

"""variance = a·x + b through many planes, by their intervals.

A plane speaks three times: of the variance at its level, of that at its pivot, and of the slope. Each
word has an error to either side, so an upper bound only keeps the line from rising above it. Texture
only adds, so a plane above the line is soon ignored, and one below it is not.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.pooling.series import Planes

# The share of a narrow interval that all images of an instrument have in common, so that no number
# of them averages it away. `python -m benchmarks pooling` shows the coverage that it gives.
SHARED = 0.7
_UNEVEN = 0.015  # of the variance: so much changes across a real flat field, whatever the slope
_TOO_HIGH, _TOO_LOW = 1.0, 3.0  # errors from the line at which a plane's weight has halved
_FLATTEST = (
    2  # times the narrowest intervals, from where a plane counts for less than its errors say
)
_NARROW = 0.025  # of the variance: below it a smaller error says more pixels, not flatter ground
_MOST_PLANES = 400  # beyond them only the shared error is left
_ROUNDS = 8
NORMAL_MAD = 0.6745  # the median of |z|


class Words(NamedTuple):
    """Each says: value = variance · one + slope · lever, for the line's variance at level 0."""

    one: Array
    lever: Array
    value: Array
    below: Array
    above: Array
    say: Array  # what is left of its weight: an image has one voice, and a flat one is heard best
    repeats: Array  # how many words share its chance error
    shared: Array  # the part of its error that does not average away


def flatness(planes: Planes) -> Array:
    """From 0 to 1, against the narrowest tenth."""
    width = planes.width
    best = max(np.partition(width, len(width) // 10)[len(width) // 10], _NARROW)
    return 1 / (1 + (width / (_FLATTEST * best)) ** 2)


def slope_doubt(planes: Planes) -> Array:
    """What an uneven sensor adds to the error of a plane's own slope."""
    span = np.maximum(planes.level_max - planes.level_min, 1e-9 * np.sqrt(planes.variance))
    return _UNEVEN * planes.variance / span


def weighted_median(values: Array, weights: Array) -> float:
    order = values.argsort()
    total = weights[order].cumsum()
    return float(values[order[total.searchsorted(total[-1] / 2)]])


@dataclass(frozen=True)
class Pooled:
    level: float  # where the flattest planes lie
    variance: float  # there
    slope: float
    has_slope: bool
    words: Words
    influence: Array  # of each word, on `variance` and on `slope`
    misfit: float  # at least 1: how much more the planes scatter than they should

    def at(self, level: Array | float) -> Array:
        return np.asarray(self.variance + self.slope * (level - self.level))

    def errors_at(self, level: float, shared: float = 1) -> tuple[float, float]:
        """Below and above. Between stretches of one series, only a part of what is `shared` counts."""
        return self._errors(self.influence[0] + (level - self.level) * self.influence[1], shared)

    def slope_error(self, shared: float = 1) -> float:
        return max(self._errors(self.influence[1], shared)) if self.has_slope else math.inf

    def _errors(self, influence: Array, shared: float) -> tuple[float, float]:
        words, rises = self.words, influence > 0
        sides = np.where([rises, ~rises], words.below, words.above) * np.abs(influence)
        common = shared * sides @ words.shared
        chance = sides**2 @ (words.repeats * (1 - words.shared**2))
        below, above = self.misfit * np.sqrt(common**2 + chance)
        return float(below), float(above)


def pooled(planes: Planes, black_level: float | None = None) -> Pooled:
    if len(planes.level) > _MOST_PLANES:
        planes = planes.only(_sample(planes))
    say, repeats = flatness(planes), np.bincount(planes.image)[planes.image]
    level = weighted_median(planes.level, say / planes.width**2 / repeats)
    words = _words(planes, level, say, repeats)
    found = _fitted(words, level, is_sloped=True)
    if found is None or not _shows_a_slope(found, planes, black_level):
        found = _fitted(_without_slopes(words), level, is_sloped=False)
    assert found
    return (
        found
        if black_level is None or not found.has_slope
        else _anchored(found, planes, black_level)
    )


def _sample(planes: Planes) -> Array:
    """Half of them evenly through time, and half from the flattest quarter."""
    count, half = len(planes.level), _MOST_PLANES // 2
    flat = np.sort(planes.width.argpartition(count // 4)[: count // 4])
    even = np.linspace(0, 1, half, endpoint=False)
    return np.union1d((even * count).astype(int), flat[(even * len(flat)).astype(int)])


def _words(planes: Planes, level: float, say: Array, repeats: Array) -> Words:
    variance, dark, ones = planes.variance, planes.pivot_variance, np.ones(len(say))
    shared = np.minimum(SHARED + planes.width, 1)
    twice = repeats * (1 + np.isfinite(dark))
    doubt = slope_doubt(planes)
    slope_error = np.hypot(planes.slope_error, np.hypot(doubt, planes.slope * planes.width))
    usual = (variance * side for side in (planes.below, planes.above))
    darker = (dark * np.hypot(side, planes.pivot_error) for side in (planes.below, planes.above))
    of_slope = say / repeats, repeats, np.fmax(shared, doubt / slope_error)
    kinds = (
        (ones, planes.level - level, variance, *usual, say / twice, twice, shared),
        (ones, planes.pivot - level, dark, *darker, say / twice, twice, shared),
        (0 * ones, ones, planes.slope, slope_error, slope_error, *of_slope),
    )
    table: Array = np.concatenate(kinds, axis=1)
    return Words._make(table[:, np.isfinite(table).all(0)])


def _without_slopes(words: Words) -> Words:
    return Words._make(column[words.one > 0] for column in words)


def _fitted(words: Words, level: float, is_sloped: bool) -> Pooled | None:
    """By reweighted least squares. The first rounds seek the median, which no odd plane can move."""
    design = np.array([words.one, words.lever * is_sloped])
    weight = words.say / np.maximum(words.below, words.above) ** 2
    for turn in range(_ROUNDS + 1):
        (p, q), (_, r) = ((weighted := design * weight) @ design.T).tolist()
        r = r if is_sloped else 1
        if p * r - q * q <= 1e-9 * p * r:
            return None
        influence = np.array([[r, -q], [-q, p]]) / (p * r - q * q) @ weighted
        line = influence @ words.value
        miss = words.value - line @ design
        error = np.where(miss > 0, words.below, words.above)
        score = miss / error
        if turn < _ROUNDS // 2:
            trust = 1 / np.hypot(1, score)
        else:
            trust = 1 / (1 + (score / np.where(miss > 0, _TOO_HIGH, _TOO_LOW)) ** 2)
        weight = words.say * trust / error**2
    misfit = max(weighted_median(np.abs(score), words.say) / NORMAL_MAD, 1)
    return Pooled(level, float(line[0]), float(line[1]), is_sloped, words, influence, misfit)


def _shows_a_slope(line: Pooled, planes: Planes, black_level: float | None) -> bool:
    """As for one plane: it stands out from its error, or the levels lie ten σ apart."""
    is_wide = (planes.level_max.max() - planes.level_min.min()) ** 2 > 100 * line.variance
    is_stated = bool(np.mean(np.isfinite(planes.pivot_variance)) > 0.5)
    least = 1.5 if _is_one_target(planes, black_level) else 3  # then the black level will hold it
    is_clear = line.slope > least * line.slope_error() or line.slope < -3 * line.slope_error()
    return line.variance > 0 and (is_wide or is_stated or is_clear)


def _is_one_target(planes: Planes, black_level: float | None) -> bool:
    lowest = planes.level_min.min()
    return black_level is not None and planes.level_max.max() - lowest < (lowest - black_level) / 2


def _anchored(line: Pooled, planes: Planes, black_level: float) -> Pooled:
    """Turned about its surest point so as to end at zero at the black level: where chance has taken
    it below, or where one bright target leaves its end open, as read noise is then mostly small."""
    lack, is_one_target = -float(line.at(black_level)), _is_one_target(planes, black_level)
    if abs(lack) > 3 * max(line.errors_at(black_level)) or (lack < 0 and not is_one_target):
        return line
    doubt = np.maximum(line.words.below, line.words.above) ** 2 * line.words.repeats
    pull = line.influence * doubt @ (np.array([1, black_level - line.level]) @ line.influence)
    variance, slope = (pull * lack / (pull[0] + (black_level - line.level) * pull[1])).tolist()
    return replace(line, variance=line.variance + variance, slope=line.slope + slope)

"""Frames sorted into series of one kind: a channel, the darks, or one position of the stage."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.temporal.neighbours import cell_sums

MOST_SERIES = 4  # that are followed at once, and so the longest cycle of channels
_CELLS = 8  # along each side of a thumbnail
_FLICKER = 0.1  # a change of light, or of noise, that makes a distance of 1
_SURE = 3  # standard errors that make a distance of 1
_CLEARLY_LESS = 0.8  # of a variance: 10% of σ
_APART = 4  # in squared distance: twice the tolerance, and twice as far as the nearest frame


@dataclass
class _Likeness:
    """What a small shift of the scene leaves alone."""

    thumbnail: Array
    level: float
    contrast: float  # the thumbnail's variance
    roughness: float  # the mean squared step between neighbours
    grain: float  # the logarithm of the mean step
    grain_variance: float
    nearest: float = math.inf  # the distance to the most similar frame near it in time

    @classmethod
    def of(cls, frame: Array) -> "_Likeness":
        present = frame == frame
        total, count = np.where(present, frame, np.float64(0)), present.astype(np.float32)
        thumbnail = (cell_sums(total, _CELLS) / cell_sums(count, _CELLS)).ravel()
        seen = thumbnail[thumbnail == thumbnail]
        steps = np.abs(np.diff(frame.ravel()))
        steps = steps[steps == steps].astype(np.float64)
        n = np.float64(len(steps))
        mean, square = steps.sum() / n, steps @ steps / n
        # Each pixel is in two steps. The 1 keeps a few equal steps from claiming no error.
        error = max(2 * (square / mean**2 - 1), 1) / n
        return cls(thumbnail, seen.mean(), seen.var(), square, np.log(mean), error)

    def distance(self, other: "_Likeness") -> float:
        """Squared: in pattern, level or grain, against what flicker and noise would make."""
        change = self.thumbnail - other.thumbnail - (self.level - other.level)
        change = change[change == change]
        noise = min(self.roughness, other.roughness) or max(self.roughness, other.roughness)
        # Where a cell is one pixel, its noise is not averaged away, and is itself poorly known.
        noise *= 0.25 + _SURE**2 * (self.grain_variance + other.grain_variance) * _CELLS
        changes = (
            change @ change / np.float64(len(change)),
            (self.level - other.level) ** 2,
            (self.grain - other.grain) ** 2,
        )
        tolerances = (
            _FLICKER**2 * (self.contrast + other.contrast) + noise,
            _FLICKER**2 * abs(self.level * other.level) + noise,
            _FLICKER**2 + _SURE**2 * (self.grain_variance + other.grain_variance),
        )
        return float(np.fmax.reduce(np.divide(changes, tolerances), initial=0))

    def continues(self, other: "_Likeness") -> bool:
        return self.distance(other) <= _APART * max(min(self.nearest, other.nearest), 1)


def in_series(frames: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, int, Array]]:
    """(slot, the index of its series' first frame, frame). A frame joins the longest series that
    it continues; one that continues none takes a free slot, or that of the shortest series."""
    slots: list[tuple[int, int, _Likeness]] = []  # length, first index, last frame
    cycle, frames = _with_cycle(iter(frames))
    for index, frame, likeness in _with_nearest(frames):
        longest_first = sorted(range(len(slots)), key=lambda i: slots[i][:2], reverse=True)
        in_phase = (i for i in longest_first if (index - slots[i][1]) % cycle == 0)
        slot = next((i for i in in_phase if likeness.continues(slots[i][2])), None)
        if slot is not None:
            slots[slot] = (slots[slot][0] + 1, slots[slot][1], likeness)
        elif len(slots) < MOST_SERIES:
            slot = len(slots)
            slots.append((1, index, likeness))
        else:
            slot = longest_first[-1]
            slots[slot] = (1, index, likeness)
        yield slot, slots[slot][1], frame


def _with_cycle(frames: Iterator[tuple[int, Array]]) -> tuple[int, Iterable[tuple[int, Array]]]:
    """How many channels take turns: the least lag at which the first frames differ clearly less
    than consecutive ones. This finds those of like brightness, whose thumbnails are alike too."""
    head = dict(islice(frames, 2 * MOST_SERIES + 1))

    def quartiles(lag: int) -> Array:
        changes = (head[i + lag][::2] - head[i][::2] for i in head if i + lag in head)
        present = (change[change == change] for change in changes)
        variances = [np.var(change, dtype=float) for change in present if change.any()]
        return np.quantile(variances, [0.25, 0.75]) if variances else np.full(2, np.nan)

    consecutive = quartiles(1)[0]
    lags = range(2, MOST_SERIES + 1)
    cycle = next((lag for lag in lags if quartiles(lag)[1] < _CLEARLY_LESS * consecutive), 1)
    return cycle, chain(((i, head.pop(i)) for i in list(head)), frames)


def _with_nearest(frames: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, Array, _Likeness]]:
    """Looks one cycle ahead, so that a scene that changes in every frame stays one series."""
    waiting: deque[tuple[int, Array, _Likeness]] = deque()
    for index, frame in frames:
        new = _Likeness.of(frame)
        for *_, old in waiting:
            if max(old.nearest, new.nearest) > 1:  # nearer than that makes no difference
                distance = new.distance(old)
                old.nearest, new.nearest = min(old.nearest, distance), min(new.nearest, distance)
        waiting.append((index, frame, new))
        if len(waiting) > MOST_SERIES:
            yield waiting.popleft()
    yield from waiting

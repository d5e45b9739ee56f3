"""What is kept of one series as its frames stream by: sums for each pixel, and a small clip."""

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.robust.values import Values, survey_values
from noisepipe.estimators.temporal.curve import Sums, model_of, points_of
from noisepipe.estimators.temporal.evidence import Evidence
from noisepipe.estimators.temporal.lags import Clip
from noisepipe.estimators.temporal.neighbours import Correlations, around, steepness
from noisepipe.estimators.temporal.pairs import Changes, Model, Pairs, compare
from noisepipe.estimators.temporal.stream import Lattices

_BATCH = 1 << 16  # changes that are judged together: a hundred of them are then a tail
_CLIP_MARGIN = 3  # σ


class Tally:
    """Everything is in the units of `values`, which the first batch sets."""

    def __init__(self, start: int, where: Lattices, saturation: float, most_frames: int) -> None:
        self.start, self._where, self._saturation = start, where, saturation
        self.frames = self.present = 0
        self.values: Values | None = None
        self.model: Model | None = None
        self.sums = Sums(*np.zeros((4, *map(len, where))))
        self.clip = Clip(where, most_frames)
        self.evidence = Evidence()
        self.left_out_clipped = False
        self._waiting: list[Array] = []

    def add(self, frame: Array) -> None:
        self.frames += 1
        self._waiting.append(frame)
        batch = -(-_BATCH // frame.size)
        if len(self._waiting) > 2 * batch:  # one is held back, so that the last is not a stub
            self._take(self._waiting[: batch + 1])
            del self._waiting[:batch]

    def finish(self) -> None:
        if len(self._waiting) > 1:
            self._take(self._waiting)
        self._waiting = []

    @property
    def noise_power(self) -> float:
        """In stored values. Long series have more than short ones, and lit ones than dark."""
        if self.values is None or not self.evidence.power:
            return 0
        return float(self.sums.variance.sum()) * self.values.unit**2

    def _take(self, frames: list[Array]) -> None:
        stack = np.array(frames)
        values = self.values or survey_values(np.vstack(frames), np.nan, self._saturation)
        if values.hindrance:
            return
        stack = _scaled(stack, values)
        pairs = Pairs.of(stack[:-1], stack[1:], self._where)
        model = self.model or _first_model(pairs)
        if model is None:
            return
        self.clip.extend(stack if self.model is None else stack[1:])
        self.values, self.model = values, model
        found = compare(pairs, model)
        self.present += int(np.count_nonzero(found.level == found.level))
        if (clear := _unclipped(found.level, model, values)) is not None:
            self.left_out_clipped = True
            found = found.within(clear)
        for total, new in zip(self.sums, _sums(pairs, found), strict=True):
            total += new
        self.evidence.add(found)


def _scaled(stack: Array, values: Values) -> Array:
    if values.low_piles_up and values.low_gap > 5 * values.unit:  # undeclared fill
        stack[stack == values.low] = np.nan
    scaled = ((stack - np.float64(values.centre)) / values.unit).astype(np.float32)
    return np.where(np.abs(scaled) < 1e12, scaled, np.float32(np.nan))


def _sums(pairs: Pairs, found: Changes) -> Sums:
    level = np.where(found.kept, found.level, np.float32(0))
    terms = (found.kept, level, found.variance, steepness(*pairs[:2]) * found.kept)
    return Sums(*(term.sum(axis=0, dtype=float) for term in terms))


def _first_model(pairs: Pairs) -> Model | None:
    """Fitted twice, the second time without what moves."""
    model = None
    try:
        for _ in range(2):
            model = _model_from(pairs, compare(pairs, model))
    except NothingToMeasure:
        return None
    return model


def _model_from(pairs: Pairs, found: Changes) -> Model:
    return model_of(points_of(_sums(pairs, found), Correlations.of(found.z, found.kept, far=False)))


def _unclipped(level: Array, model: Model, values: Values) -> Array | None:
    """By the neighbours' level, so that a pixel's own noise does not decide. None for all."""
    low, high = ((v - values.centre) / values.unit for v in (values.low, values.high))
    read = float(np.sqrt(model(np.array(low))))
    floored = values.low_piles_up and read > values.low_gap / values.unit
    if not (floored or values.high_piles_up):
        return None
    near = around(level)
    clear = near > low + _CLIP_MARGIN * read if floored else near == near
    if values.high_piles_up:
        clear &= (near < high - _CLIP_MARGIN * np.sqrt(model(near))) & (level < high)
    return clear if np.count_nonzero(clear) > 0.02 * clear.size else None

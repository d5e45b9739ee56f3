"""The frames of a bounded sample, one at a time."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.robust.sample import lattices
from noisepipe.estimators.robust.values import Values, survey_values
from noisepipe.estimators.sample import with_missing_as_nan
from noisepipe.estimators.temporal.pairs import Model, around
from noisepipe.result import Array

_CLIP_MARGIN = 3  # σ


class Stream:
    """In the units of the first frame that has any, with NaN for what is missing."""

    def __init__(self, plane: Plane, budget: int) -> None:
        self._lattices = lattices((range(plane.shape[1]), range(plane.shape[2])), budget)
        self.shape = tuple(map(len, self._lattices))
        nodata, saturation = plane.limits.bounds(plane.dtype)
        frames = self._sampled(plane, nodata)
        for first in frames:
            self.values: Values = survey_values(first, np.nan, saturation)
            if not self.values.hindrance:  # else such as a blank first frame
                break
        if self.values.hindrance:
            raise NothingToMeasure(*self.values.hindrance)
        self._frames = chain([first], frames)

    def _sampled(self, plane: Plane, nodata: float) -> Iterator[Array]:
        rows, columns = self._lattices
        for pixels in plane.frames(*map(np.maximum.accumulate, self._lattices)):
            frame = with_missing_as_nan(pixels, nodata)
            frame[rows < 0] = frame[:, columns < 0] = np.nan
            yield frame

    def __iter__(self) -> Iterator[Array]:
        values = self.values
        for frame in self._frames:
            if values.low_piles_up and values.low_gap > 5 * values.unit:  # undeclared fill
                frame[frame == values.low] = np.nan
            scaled = ((frame - np.float64(values.centre)) / values.unit).astype(np.float32)
            yield np.where(np.abs(scaled) < 1e15, scaled, np.float32(np.nan))

    def unclipped(self, level: Array, model: Model) -> Array | bool:
        """By the neighbours' level, so that a pixel's own noise does not decide."""
        values = self.values
        low, high = ((v - values.centre) / values.unit for v in (values.low, values.high))
        read = float(np.sqrt(model(np.array(low))))
        floored = values.low_piles_up and read > values.low_gap / values.unit
        if not (floored or values.high_piles_up):
            return True
        near = around(level, level == level, 3)
        clear = near > low + _CLIP_MARGIN * read if floored else near == near
        if values.high_piles_up:
            clear &= (near < high - _CLIP_MARGIN * np.sqrt(model(near))) & (level < high)
        return clear if np.count_nonzero(clear) > 0.02 * clear.size else True

"""A plane's sample, its blocks and their solution."""

import math
from typing import Any

import numpy as np

from noisepipe.estimators.maps import window_maps
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.robust.blocks import SIZE, STRIDE, describe_blocks, first_block
from noisepipe.estimators.robust.sample import Area, mosaic, varied_area
from noisepipe.estimators.robust.solve import solve
from noisepipe.estimators.robust.values import survey_values
from noisepipe.estimators.sample import too_small

_SMALLEST = 20  # 16 blocks
_SPARSE = 1000  # blocks
_MOST_IMPULSES = 0.02  # of the pixels; more are no defects but the noise itself, as in an EMCCD


class Analysis:
    def __init__(self, plane: Plane, budget: int) -> None:
        if min(plane.shape) < _SMALLEST:
            raise too_small(plane, _SMALLEST)
        self._plane, self._budget = plane, budget
        whole = (range(plane.shape[0]), range(plane.shape[1]))
        is_sampled = plane.shape[0] * plane.shape[1] > budget
        try:
            self._analyse(whole)
            if not is_sampled or np.count_nonzero(self.solution.usable) >= _SPARSE:
                return
        except NothingToMeasure:
            if not is_sampled:
                raise
        # A large plane that is nearly empty: look again, where it is not.
        area = varied_area(plane)
        self._analyse(area if area and min(map(len, area)) >= _SMALLEST else whole)

    def _analyse(self, area: Area) -> None:
        self.mosaic = mosaic(self._plane, area, self._budget)
        self.nodata, saturation = self._plane.limits.bounds(self._plane.dtype)
        self.values = values = survey_values(self.mosaic.pixels, self.nodata, saturation)
        if values.hindrance:
            raise NothingToMeasure(*values.hindrance)
        self.blocks = describe_blocks(self.mosaic.pixels, self.nodata, values, True)
        if self.blocks.impulses > _MOST_IMPULSES:
            self.blocks = describe_blocks(self.mosaic.pixels, self.nodata, values, False)
        self.solution = solve(self.blocks, values)

    @property
    def block_count(self) -> int:
        """With or without missing pixels."""
        inside = (np.count_nonzero(s[: len(s) - SIZE + 1 : STRIDE] >= 0) for s in self.mosaic[1:])
        return math.prod(map(int, inside))

    def maps(self) -> Any:
        pitch, found = self.blocks.pitch, self.solution
        starts = [lattice[: len(lattice) // STRIDE * STRIDE] for lattice in self.mosaic[1:]]
        whole = [(s[:-STRIDE:STRIDE] >= 0) & (s[SIZE - 1 :: STRIDE] >= 0) for s in starts]
        rows, columns = map(np.flatnonzero, whole)
        weight = np.where(found.usable, found.weight, np.nan)
        layers = {"weight": weight[first_block(pitch) + rows[:, None] * pitch + columns]}
        return window_maps(layers, starts[0][rows * STRIDE], starts[1][columns * STRIDE], SIZE)

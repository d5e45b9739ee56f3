"""A plane's sample, the evidence in it, and the beliefs that follow."""

import math
from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.maps import window_maps
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.robust.belief import beliefs
from noisepipe.estimators.robust.blocks import SIZE, STRIDE, as_grid
from noisepipe.estimators.robust.evidence import SMALLEST, Evidence
from noisepipe.estimators.robust.pixels import Pixels
from noisepipe.estimators.robust.sample import SQUARE, patches_across, same_pixels, sample_of
from noisepipe.estimators.sample import too_small


class Analysis:
    def __init__(self, plane: Plane, budget: int) -> None:
        if min(plane.shape) < SMALLEST:
            raise too_small(plane, SMALLEST)
        self._plane = plane
        self.sample = sample_of(plane, budget)
        self.evidence = evidence = Evidence(self._pixels(plane))
        siblings = [*map(self._pixels, plane.siblings)]
        self.kin, views = None, [evidence.tiers]
        if siblings and (residual := evidence.residual(siblings)):
            self.kin, views = residual[0], [*views, residual[1]]
        self.beliefs = beliefs(views, evidence.uneven, self.kin)

    def _pixels(self, plane: Plane) -> Pixels:
        """A whole plane's are the same for all whose sibling it is. A sample's are not."""
        kept = {} if self.sample.squares else plane.kept
        if Pixels not in kept:
            array = self.sample.pixels if plane is self._plane else same_pixels(plane, self.sample)
            kept[Pixels] = Pixels(array, *plane.limits.bounds(plane.dtype))
        return kept[Pixels]

    def typical(self) -> Array | None:
        """The blocks that stand for the plane, where others were sought out as flat."""
        if not self.sample.squares or self.evidence.is_mosaic:
            return None
        across, pitch = patches_across(len(self.sample.squares)), self.evidence.blocks.pitch
        typical = np.zeros(len(self.evidence.blocks.level), bool)
        rows, rest = np.multiply(divmod(self.sample.even, across), SQUARE // STRIDE)
        grid = as_grid(typical, pitch)
        grid[:rows] = grid[: rows + SQUARE // STRIDE, :rest] = True
        return typical

    @property
    def block_count(self) -> int:
        """With or without missing pixels."""
        if self.sample.squares:
            return len(self.sample.squares) * (SQUARE // STRIDE - 2) ** 2
        return math.prod(n // STRIDE - 1 for n in self._plane.shape)

    def maps(self, weight: Array) -> Any:
        """Of each block, or of each square where the plane was sampled."""
        grid, apart = as_grid(weight, self.evidence.blocks.pitch), 1 + self.evidence.is_mosaic
        if self.evidence.is_mosaic:  # the first site stands for all four
            grid = grid[tuple(slice(n // apart // STRIDE - 1) for n in self.sample.pixels.shape)]
        if not self.sample.squares:
            return _weight_map(grid, STRIDE * apart, SIZE * apart)
        side, across = SQUARE // STRIDE // apart, patches_across(len(self.sample.squares))
        squares = np.full([-(-n // SQUARE) for n in self._plane.shape], np.nan, np.float32)
        for i, square in enumerate(self.sample.squares):
            patch = grid[i // across * side :, i % across * side :][:side, :side]
            squares[square] = np.nansum(patch) / np.count_nonzero(patch == patch)
        return _weight_map(squares, SQUARE, SQUARE)


def _weight_map(weight: Array, stride: int, size: int) -> Any:
    rows, columns = (np.arange(n) * stride for n in weight.shape)
    return window_maps({"weight": weight}, rows, columns, size)

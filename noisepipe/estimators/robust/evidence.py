"""From a sample's pixels to its tiers: of the plane alone, and of what its siblings leave of it."""

from collections.abc import Sequence
from typing import NamedTuple

from noisepipe.common.result import Array
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.robust import blocks as b
from noisepipe.estimators.robust import mosaic
from noisepipe.estimators.robust.cancel import residual_weights
from noisepipe.estimators.robust.evenness import unevenness
from noisepipe.estimators.robust.ground import ground_of
from noisepipe.estimators.robust.siblings import Kin, kin_of
from noisepipe.estimators.robust.tiers import Tiers, tiers_of
from noisepipe.estimators.robust.values import Values, fill_amid, survey_values

SMALLEST = 20  # pixels along a side: 16 blocks
AT_LOW, REPEATED = range(2)  # the first of the tiers' further numbers


class Pixels(NamedTuple):
    array: Array
    nodata: float
    saturation: float


class Evidence:
    blocks: b.Blocks

    def __init__(self, pixels: Pixels) -> None:
        self.values = values = _surveyed(pixels)
        if values.hindrance:
            raise NothingToMeasure(*values.hindrance)
        self._transform(pixels)
        chequer = mosaic.chequer_share(self.blocks)
        self.is_mosaic = chequer > mosaic.STRONG and min(pixels.array.shape) >= 2 * SMALLEST
        self._is_chequered = chequer > mosaic.FAINT and not self.is_mosaic
        if self.is_mosaic:
            self._transform(self._arranged(pixels))
        self.blocks = self._cleaned(self.blocks)
        marks = b.marks_of(self._cells[0], self.blocks.pitch, values)
        self.ground = ground_of(self.blocks, marks, values)
        self._marks = (marks.at_low, marks.repeated)
        self.tiers = tiers_of(self.blocks, self.ground, self._marks, values.step / values.unit)
        self.uneven = unevenness(self._cells[0], self.tiers.white, self.blocks.pitch)

    def residual(self, siblings: Sequence[Pixels]) -> tuple[Kin, Tiers] | None:
        """None if no sibling is of use."""
        surveyed = [(self._arranged(one), _surveyed(one)) for one in siblings]
        offered = [(self._pixels, self.values), *(s for s in surveyed if not s[1].hindrance)]
        kin = kin_of(*zip(*((p.array, p.nodata, v.step) for p, v in offered), strict=True))
        if kin is None:
            return None
        chosen, plain = [offered[1 + i] for i in kin.chosen], self.blocks
        cells = b.empty_cells(self._pixels.array, 1 + len(chosen))
        cells[0] = self._cells[0]
        for (pixels, values), own in zip(chosen, cells[1:], strict=True):
            b.fill_cells(pixels.array, pixels.nodata, values, own)
        noise = kin.noise * [(self.values.unit / values.unit) ** 2 for _, values in chosen]
        weights, borrowed = residual_weights(cells, plain.pitch, noise)
        blocks = self._cleaned(b.transformed(cells, plain.pitch, weights))
        blocks = blocks._replace(level=plain.level + 0 * blocks.level)  # NaN where either is
        others = (*self._marks, borrowed, plain.coarse, plain.fine)
        tiers = tiers_of(blocks, self.ground, others, self.tiers.step)
        return (kin, tiers) if tiers.count.min() > 0 else None

    def _transform(self, pixels: Pixels) -> None:
        self._pixels, self._cells = pixels, b.empty_cells(pixels.array, 1)
        b.fill_cells(pixels.array, pixels.nodata, self.values, self._cells[0])
        self.blocks = b.transformed(self._cells, b.pitch_of(pixels.array))

    def _arranged(self, pixels: Pixels) -> Pixels:
        return pixels._replace(array=mosaic.sites_apart(pixels.array)) if self.is_mosaic else pixels

    def _cleaned(self, blocks: b.Blocks) -> b.Blocks:
        return mosaic.without_chequer(blocks) if self._is_chequered else blocks


def _surveyed(pixels: Pixels) -> Values:
    values = survey_values(*pixels)
    return values._replace(fill=fill_amid(pixels.array, values))

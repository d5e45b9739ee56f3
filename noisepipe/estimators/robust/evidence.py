"""From a sample's pixels to its tiers: of the plane alone, and of what its siblings leave of it."""

from collections.abc import Sequence

from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.robust import blocks as b
from noisepipe.estimators.robust import mosaic
from noisepipe.estimators.robust.cancel import residual_weights
from noisepipe.estimators.robust.evenness import unevenness
from noisepipe.estimators.robust.ground import ground_of
from noisepipe.estimators.robust.pixels import Pixels
from noisepipe.estimators.robust.siblings import Kin, kin_of
from noisepipe.estimators.robust.tiers import Tiers, tiers_of

SMALLEST = 20  # pixels along a side: 16 blocks
AT_LOW, REPEATED = range(2)  # the first of the tiers' further numbers


class Evidence:
    def __init__(self, pixels: Pixels) -> None:
        self.values = values = pixels.values
        if values.hindrance:
            raise NothingToMeasure(*values.hindrance)
        blocks = b.transformed([pixels.cells], b.pitch_of(pixels.array))
        chequer = mosaic.chequer_share(blocks)
        self.is_mosaic = chequer > mosaic.STRONG and min(pixels.array.shape) >= 2 * SMALLEST
        self._is_chequered = chequer > mosaic.FAINT and not self.is_mosaic
        if self.is_mosaic:
            pixels = pixels.sites
            blocks = b.transformed([pixels.cells], b.pitch_of(pixels.array))
        self._pixels, self.blocks = pixels, self._cleaned(blocks)
        marks = b.marks_of(pixels.cells, blocks.pitch, values)
        self.ground = ground_of(self.blocks, marks, values)
        self._marks = (marks.at_low, marks.repeated)
        self.tiers = tiers_of(self.blocks, self.ground, self._marks, values.step / values.unit)
        self.uneven = unevenness(pixels.cells, self.tiers.white, blocks.pitch)

    def residual(self, siblings: Sequence[Pixels]) -> tuple[Kin, Tiers] | None:
        """None if no sibling is of use."""
        usable = (one for one in siblings if not one.values.hindrance)
        offered = [self._pixels, *(one.sites if self.is_mosaic else one for one in usable)]
        kin = kin_of([one.detail for one in offered], [one.values.step for one in offered])
        if kin is None:
            return None
        planes, plain = [self._pixels, *(offered[1 + i] for i in kin.chosen)], self.blocks
        noise = kin.noise * [(self.values.unit / one.values.unit) ** 2 for one in planes[1:]]
        lows = [one.low for one in planes]
        weights, borrowed = residual_weights(lows, len(plain.level), plain.pitch, noise)
        blocks = self._cleaned(b.transformed([one.cells for one in planes], plain.pitch, weights))
        blocks = blocks._replace(level=plain.level + 0 * blocks.level)  # NaN where either is
        others = (*self._marks, borrowed, plain.coarse, plain.fine)
        tiers = tiers_of(blocks, self.ground, others, self.tiers.step)
        return (kin, tiers) if tiers.count.min() > 0 else None

    def _cleaned(self, blocks: b.Blocks) -> b.Blocks:
        return mosaic.without_chequer(blocks) if self._is_chequered else blocks

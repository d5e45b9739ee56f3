"""The pass over the pixels: filter, block means and variances, and their joint histogram."""

from dataclasses import dataclass

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.percentile.stencils import Prefilter, separable_terms
from noisepipe.estimators.plane import Plane, Tile
from noisepipe.estimators.survey import Survey

# A variance's bin is read off its float32 bits: 32 bins an octave, from 2^-24 to 2^12 unit².
_SHIFT = 18
_FIRST_BIN = (127 - 24) << (23 - _SHIFT)
_BINS = 36 << (23 - _SHIFT)
VARIANCE_EDGES = (
    ((np.arange(_BINS + 1, dtype=np.int32) + _FIRST_BIN) << _SHIFT).view(np.float32).astype(float)
)
_LEVEL_STEPS = 1 << 14
_STRIP = 256


@dataclass(frozen=True)
class Blocks:
    prefilter: Prefilter
    size: int
    stride: int
    scale: int  # the plane is first halved this many times

    @property
    def span(self) -> int:
        """The side of the pixels that one block needs, at its own scale."""
        return self.size + separable_terms(self.prefilter)[0].shape[1] - 1


def histogram(plane: Plane, found: Survey, blocks: Blocks, cells: int) -> tuple[Array, Array]:
    """Counts over (level cell, variance bin), and the cells' edges in the survey's units."""
    levels = (found.levels - found.centre) / found.unit
    low, high = np.quantile(levels, [0.001, 0.999])
    step = max(high - low, 1e-6) / _LEVEL_STEPS
    cuts = (found.level_cuts(cells) - low) / step
    cuts = np.unique(np.clip(np.round(cuts), 1, _LEVEL_STEPS - 1))
    cell_of_step = np.searchsorted(cuts, np.arange(_LEVEL_STEPS), side="right").astype(np.int16)
    halo = (blocks.span << blocks.scale) + found.halo

    def summarise(tile: Tile) -> Array:
        counts = np.zeros((len(cuts) + 1, _BINS), np.int64)
        for strip in tile.strips(_STRIP, halo):
            means, variances = block_statistics(found.usable(strip), blocks)
            _count(means, variances, variances.view(np.int32), low, step, cell_of_step, counts)
        return counts

    edges = low + step * np.concatenate([[0], cuts, [_LEVEL_STEPS]])
    return plane.reduce(summarise, np.add, halo), edges


def block_statistics(tile: Tile, blocks: Blocks) -> tuple[Array, Array]:
    """Means (of the pixels) and variances (of the filtered pixels, eq. 8) of a tile's blocks."""
    factor = 1 << blocks.scale
    y, x = tile.corners(blocks.span * factor, blocks.stride * factor)
    means, variances = np.empty((2, y.size, x.size), np.float32)
    if means.size:
        top, left = y[0] - tile.origin[0], x[0] - tile.origin[1]
        height, width = (v[-1] - v[0] + blocks.span * factor for v in (y, x))
        values = tile.pixels[top : top + height, left : left + width]
        for _ in range(blocks.scale):  # the operator S of section 4.3
            values = values[::2] + values[1::2]
            values = (values[:, ::2] + values[:, 1::2]) / 4
        down, across = separable_terms(blocks.prefilter)
        values = np.ascontiguousarray(values)
        _statistics(values, down, across, blocks.size, blocks.stride, means, variances)
    return means, variances


@kernel
def _statistics(
    values: Array, down: Array, across: Array, size: int, stride: int, means: Array, out: Array
) -> None:
    # Direct sums, not running ones: they vectorise, carry NaN to exactly the blocks that hold
    # it, and do not depend on where the tile starts.
    support = down.shape[1]
    margin = support // 2
    width = values.shape[1] - support + 1
    filtered = np.zeros((size, width), np.float32)  # a ring of the last `size` rows
    line = np.empty(values.shape[1], np.float32)
    columns = np.empty((3, width), np.float32)
    sums = np.empty((3, width - size + 1), np.float32)
    area = np.float32(size * size)
    for y in range(values.shape[0] - support + 1):
        row = filtered[y % size]
        row[:] = 0
        for term in range(len(down)):
            line[:] = 0
            for k in range(support):
                _add_scaled(line, values[y + k], down[term, k])
            for k in range(support):
                _add_scaled(row, line[k:], across[term, k])
        top = y - size + 1
        if top < 0 or top % stride:
            continue
        columns[:] = 0
        for k in range(top, top + size):
            _add_row(columns, values[k + margin, margin:], filtered[k % size])
        sums[:] = 0
        for moment in range(3):
            for k in range(size):
                _add_scaled(sums[moment], columns[moment, k:], np.float32(1))
        for j in range(means.shape[1]):
            total, squares = sums[1, j * stride], sums[2, j * stride]
            means[top // stride, j] = sums[0, j * stride] / area
            out[top // stride, j] = (squares - total * total / area) / (area - np.float32(1))


@kernel
def _add_scaled(total: Array, values: Array, weight: np.float32) -> None:
    for x in range(len(total)):
        total[x] += weight * values[x]


@kernel
def _add_row(columns: Array, pixels: Array, filtered: Array) -> None:
    level, first, second = columns[0], columns[1], columns[2]
    for x in range(len(level)):
        level[x] += pixels[x]
        first[x] += filtered[x]
        second[x] += filtered[x] * filtered[x]


@kernel
def _count(
    means: Array, variances: Array, bits: Array, low: float, step: float, cells: Array, out: Array
) -> None:
    for i in range(means.shape[0]):
        for j in range(means.shape[1]):
            if abs(variances[i, j]) < np.inf:
                cell = cells[int(min(max((means[i, j] - low) / step, 0), len(cells) - 1))]
                out[cell, min(max((bits[i, j] >> _SHIFT) - _FIRST_BIN, 0), _BINS - 1)] += 1

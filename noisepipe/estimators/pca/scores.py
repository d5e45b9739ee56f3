"""Covariances and moments of stabilised blocks, for many angles and block sets at once.

A block is a row: the pixels under the texture mask, then those under the noise mask (eq. 18).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.plane import Tile, WindowMap

_BATCH = 2048  # blocks whose temporaries fit the cache
_RANK_BINS = 1 << 16  # the leading bits of a positive float32: 256 bins an octave


def masked_blocks(tile: Tile, size: int, stride: int) -> Array:
    windows = tile.windows(size, stride)
    halves = np.stack([windows[..., 1::2], windows[..., 0::2]], axis=2)
    return halves.reshape(*windows.shape[:2], size * size)


@dataclass(frozen=True)
class Transform:
    """Eq. 30 for t = (value - origin) / span, less a constant and times `span`.

    The variance is then σ²·(t·cos φ + sin φ), for one σ in the pixels' own units.
    """

    origin: float
    span: float

    def shape(self, values: Array | float, angle: float) -> Array:
        t = (values - self.origin) / self.span
        return np.maximum(t * np.cos(angle) + np.sin(angle), 0)

    def __call__(self, values: Array, angle: float) -> Array:
        """In float64, for the sums: the search for φ would amplify float32's dependence on their
        order, and so on the chunking."""
        out = np.empty(values.shape)
        slope = max(np.cos(angle), 1e-12) / self.span
        at_one, middle = np.cos(angle) + np.sin(angle), self.origin + self.span
        _stabilise(np.ravel(values), np.array([middle, slope, at_one], np.float32), out.ravel())
        return out


@kernel
def _stabilise(values: Array, terms: Array, out: Array) -> None:
    # √p - √q as (p - q)/(√p + √q), which keeps its digits as the slope goes to 0.
    middle, slope, at_one = terms
    lowest, root = -at_one / slope, np.sqrt(at_one)
    for i in range(len(values)):
        step = max(values[i] - middle, lowest)
        out[i] = (step + step) / (np.sqrt(abs(at_one + slope * step)) + root)


@dataclass(frozen=True)
class Components:
    """Indexed by angle and block set. Eigenvalues ascend."""

    count: Array
    mean: Array
    variances: Array
    vectors: Array


@dataclass(frozen=True)
class BlockSets:
    """Nested sets of the least textured blocks: set i is those with a rank bin up to limits[i]."""

    blocks: WindowMap
    ranks: WindowMap
    limits: Array
    transform: Transform

    def components(self, angles: Sequence[float], half: int = 1) -> Components:
        """Eqs. 12 to 14."""
        products = partial(_products, self.limits, self.transform, angles, half)
        sums = self.blocks.total(products, self.ranks).cumsum(axis=1)
        count = sums[..., -1, -1]
        mean = sums[..., -1, :-1] / count[..., None]
        scatter = sums[..., :-1, :-1] - mean[..., None] * sums[..., -1:, :-1]
        return Components(count, mean, *np.linalg.eigh(scatter / (count[..., None, None] - 1)))

    def kurtosis(self, angles: Sequence[float]) -> tuple[Array, Components]:
        """The excess kurtosis (eq. 20) of the last component's scores."""
        found = self.components(angles)
        last = found.vectors[..., 0]
        centres = (found.mean * last).sum(axis=-1)
        powers = partial(_fourth_powers, self.limits, self.transform, angles, last, centres)
        fourth = self.blocks.total(powers, self.ranks) / found.count
        second = found.variances[..., 0] * (found.count - 1) / found.count
        return fourth / second**2 - 3, found


def _batches(blocks: Array, ranks: Array, limits: Array, half: int) -> Iterator[tuple[int, Array]]:
    """The blocks that each set adds to the one before."""
    size = blocks.shape[-1] // 2
    rows = blocks.reshape(-1, 2, size)
    sets = np.searchsorted(limits, ranks.ravel())  # NaN sorts beyond every limit
    for number in range(len(limits)):
        members = np.flatnonzero(sets == number)
        for start in range(0, len(members), _BATCH):
            yield number, rows[members[start : start + _BATCH], half]


def _products(
    limits: Array,
    transform: Transform,
    angles: Sequence[float],
    half: int,
    blocks: Array,
    ranks: Array,
) -> Array:
    size = blocks.shape[-1] // 2
    sums = np.zeros((len(angles), len(limits), size + 1, size + 1))
    for number, batch in _batches(blocks, ranks, limits, half):
        ones = np.ones(len(batch))
        sums[:, number, -1, -1] += len(batch)
        for i, angle in enumerate(angles):
            stabilised = transform(batch, angle)
            sums[i, number, :-1, :-1] += stabilised.T @ stabilised
            sums[i, number, -1, :-1] += ones @ stabilised
    return sums


def _fourth_powers(
    limits: Array,
    transform: Transform,
    angles: Sequence[float],
    vectors: Array,
    centres: Array,
    blocks: Array,
    ranks: Array,
) -> Array:
    sums = np.zeros((len(angles), len(limits)))
    for number, batch in _batches(blocks, ranks, limits, half=1):
        for i, angle in enumerate(angles):
            scores = vectors[i, number:] @ transform(batch, angle).T - centres[i, number:, None]
            scores *= scores
            sums[i, number:] += np.einsum("ij,ij->i", scores, scores)
    return sums


def every_block(blocks: WindowMap, transform: Transform) -> BlockSets:
    usable = blocks.apply(lambda values: values.sum(axis=-1, keepdims=True) * 0, 1).kept()
    return BlockSets(blocks, usable, np.zeros(1), transform)


def ranked(everything: BlockSets, angle: float, first: int, sizes: Sequence[int]) -> BlockSets:
    """Sets of about the given sizes, by the stochastic texture of eq. 19."""
    found = everything.components([angle], half=0)
    mean, weak = found.mean[0, 0], found.vectors[0, 0][:, : found.mean.shape[-1] - first + 1]
    transform = everything.transform

    def rank_bins(blocks: Array, usable: Array) -> Array:
        bins = usable.copy()
        for row, out in zip(blocks, bins, strict=True):
            scores = (transform(row[:, : len(mean)], angle) - mean) @ weak
            texture = np.einsum("ij,ij->i", scores, scores).astype(np.float32)
            out[:, 0] += texture.view(np.int32) >> 15
        return bins

    def histogram(bins: Array) -> Array:
        return np.bincount(bins[~np.isnan(bins)].astype(int), minlength=_RANK_BINS)

    ranks = everything.blocks.apply(rank_bins, 1, everything.ranks).kept()
    limits = np.unique(np.searchsorted(ranks.total(histogram).cumsum(), sizes))
    return BlockSets(everything.blocks, ranks, limits, transform)

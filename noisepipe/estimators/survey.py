"""The first pass of the papers' methods: the plane's scale, and which pixels are usable."""

from dataclasses import dataclass

import numpy as np

from noisepipe.common.result import Array, Remark
from noisepipe.estimators.compiled import for_kernel, kernel
from noisepipe.estimators.dct import dct_matrix
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.plane import Plane, Tile
from noisepipe.estimators.sample import OUT_OF_RANGE, sample_windows

_SIZE = 8
_WINDOWS = 4096
_CHANCE = 1e-6  # of a constant patch at one position, below which such a patch is not noise
_LARGEST_PATCH = 8


@dataclass(frozen=True)
class Survey:
    """Later passes work on (value - centre) / unit, which float32 holds at any data scale."""

    centre: float  # the median level
    unit: float  # a rough noise level, texture included
    low: float  # the extremes of the sample
    high: float
    levels: Array  # sorted local means
    nodata: float
    floor: float  # values at or beyond these two are clipped
    ceiling: float
    zero_is_fill: bool
    patch: int  # the side of a constant patch that noise does not explain; 0 for none
    remarks: tuple[Remark, ...]

    @property
    def halo(self) -> int:
        return max(self.patch - 1, 0)

    def level_cuts(self, bins: int) -> Array:
        """Between `bins` level bins of equal count, in the survey's units."""
        return (np.quantile(self.levels, np.arange(1, bins) / bins) - self.centre) / self.unit

    def usable(self, tile: Tile) -> Tile:
        """The tile in the survey's units, with NaN for every pixel to leave out."""
        values = np.empty(tile.pixels.shape, np.float32)
        fill = 0.0 if self.zero_is_fill else np.nan
        bounds = np.array([self.nodata, fill, self.floor, self.ceiling, self.centre, self.unit])
        _rescale(for_kernel(tile.pixels), bounds, values)
        if self.patch:
            _blank_constant_patches(values, self.patch)
        return Tile(values, tile.origin, tile.rows, tile.columns)


def survey(plane: Plane) -> Survey:
    windows = sample_windows(plane, _SIZE, _WINDOWS).pixels.astype(np.float64)
    nodata, saturation = plane.limits.bounds(plane.dtype)
    values, counts = np.unique(windows[~np.isnan(windows)], return_counts=True)
    ceiling = min(saturation, values[-1] if _piles_up(counts[::-1]) else np.inf)
    floor = values[0] if _piles_up(counts) else -np.inf
    whole = windows[~np.isnan(windows).any(axis=(1, 2))]
    if not len(whole):
        raise NothingToMeasure("no_data", "No 8×8 block is free of missing pixels.")

    remarks = []
    clear = whole[(whole.min(axis=(1, 2)) > floor) & (whole.max(axis=(1, 2)) < ceiling)]
    if len(clear) < 0.1 * len(whole):  # leaving the clipped blocks out would leave a biased few
        clear = whole[whole.max(axis=(1, 2)) < saturation]
        floor, ceiling = -np.inf, saturation
        remarks.append(Remark("clipped", "Nearly every block touches the lowest or highest value."))
    elif np.any(values >= ceiling):
        remarks.append(Remark("clipped", "Saturated pixels were left out.", doubt=False))
    if not len(clear):
        raise NothingToMeasure("clipped", "Every block holds saturated pixels.")

    levels = np.sort(clear.mean(axis=(1, 2)))
    steps = np.diff(clear, axis=2)
    unit = float(np.median(np.abs(steps).mean(axis=(1, 2)))) or float(values[-1] - values[0])
    if not (1e-150 < unit < 1e150 and np.abs(levels).max() < 1e30 * unit):  # variances must fit
        raise NothingToMeasure(*OUT_OF_RANGE)
    equal = float(np.quantile((steps == 0).mean(axis=(1, 2)), 0.75))
    patch = next((g for g in range(2, _LARGEST_PATCH + 1) if equal ** (g * g - 1) < _CHANCE), 0)
    if equal > 0.5:
        remarks.append(Remark("quantized", "Most neighbouring pixels are equal."))
    remarks += _spectrum_remarks((clear - levels[len(levels) // 2]) / unit)
    return Survey(
        centre=float(np.median(levels)),
        unit=unit,
        low=float(clear.min()),
        high=float(clear.max()),
        levels=levels,
        nodata=nodata,
        floor=float(floor),
        ceiling=float(ceiling),
        zero_is_fill=bool(np.abs(values[values != 0]).min() > 10 * unit),
        patch=patch,
        remarks=tuple(remarks),
    )


def _piles_up(counts: Array) -> bool:
    """Noise thins out towards its extreme; clipping heaps pixels on it."""
    return bool(len(counts) > 1 and counts[0] > counts[1] + 3 * np.sqrt(counts[:2].sum()))


def _spectrum_remarks(windows: Array) -> list[Remark]:
    """The papers assume white noise: check that in the flattest quarter of the windows."""
    basis = dct_matrix(_SIZE)[1:]
    power = (basis @ windows @ basis.T) ** 2
    order = np.add.outer(np.arange(1, _SIZE), np.arange(1, _SIZE))
    coarse = power[:, order <= 5].mean(axis=1)
    flat = power[coarse <= np.quantile(coarse, 0.25)].mean(axis=0)
    middle, fine = flat[(order > 5) & (order <= 8)].mean(), flat[order >= 11].mean()
    # A third more power in the middle band is 15% in sigma; the rest allows for a small sample.
    if middle > fine * (4 / 3 + 3 * np.sqrt(0.3 / (len(windows) / 4))):
        sentence = "Even flat blocks are not white: the noise is correlated, or texture hides it."
        return [Remark("correlated", sentence)]
    return []


@kernel
def _rescale(pixels: Array, bounds: Array, out: Array) -> None:
    nodata, fill, floor, ceiling, centre, unit = bounds
    scale = 1 / unit
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            v = np.float64(pixels[y, x])
            usable = (v > floor) & (v < ceiling) & (v != nodata) & (v != fill)
            out[y, x] = (v - centre) * scale if usable else np.nan


@kernel
def _blank_constant_patches(values: Array, side: int) -> None:
    height, width = values.shape
    found = np.zeros((height, width), np.bool_)
    any_found = False
    for y in range(height - side + 1):
        top, below = values[y], values[y + 1]
        hits = 0
        for x in range(width - 1):
            hits += (top[x] == top[x + 1]) & (top[x] == below[x]) & (top[x] == below[x + 1])
        if hits == 0:
            continue
        for x in range(width - side + 1):
            if top[x] == below[x + 1] and _is_constant(values, y, x, side):
                found[y : y + side, x : x + side] = True
                any_found = True
    if any_found:
        for y in range(height):
            for x in range(width):
                if found[y, x]:
                    values[y, x] = np.nan


@kernel
def _is_constant(values: Array, y: int, x: int, side: int) -> bool:
    for i in range(y, y + side):
        for j in range(x, x + side):
            if values[i, j] != values[y, x]:
                return False
    return True

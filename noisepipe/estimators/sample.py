"""A bounded sample of a plane's windows, chosen by position alone."""

from functools import partial
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.plane import Plane, Tile, stride_within

CONSTANT = ("constant", "The plane is constant: there is no noise in it.")
NO_DATA = ("no_data", "Every pixel is missing (NaN, infinite or nodata).")
OUT_OF_RANGE = ("no_noise", "The values are too large, or too small, to square.")


class Sample(NamedTuple):
    """The windows that hold more than one value. Missing pixels are NaN."""

    corners: Array  # (n, 2), in raster order
    pixels: Array  # (n, size, size)
    constant: int  # windows that hold one value
    looked_at: int


def sample_windows(plane: Plane, size: int, budget: int) -> Sample:
    """At most about `budget` windows that do not overlap, from one pass.

    Where nearly all of a large plane is empty, further passes look more densely. Empty windows
    are only counted, so the sample stays bounded.
    """
    if min(plane.shape) < size:
        raise too_small(plane, size)
    nodata, _ = plane.limits.bounds(plane.dtype)
    stride = stride_within(plane.shape, size, budget, size)
    while True:
        gather = partial(_gather, size=size, stride=stride, nodata=nodata)
        sample = plane.reduce(gather, _join, halo=size - 1)
        if stride == size or len(sample.pixels) >= budget // 16:
            break
        stride = max(size, stride // 4)
    if not len(sample.pixels):
        if sample.constant:
            raise NothingToMeasure(*CONSTANT)
        raise NothingToMeasure(*NO_DATA)
    order = np.lexsort(sample.corners.T[::-1])
    if np.all(order[1:] > order[:-1]):
        return sample
    return sample._replace(corners=sample.corners[order], pixels=sample.pixels[order])


def too_small(plane: Plane, side: int) -> NothingToMeasure:
    height, width = plane.shape[-2:]
    return NothingToMeasure(
        "too_small", f"The plane is {height}×{width} pixels; this method needs {side}×{side}."
    )


def with_missing_as_nan(pixels: Array, nodata: float) -> Array:
    """A float copy, as narrow as holds the values exactly."""
    values = pixels.astype(np.promote_types(pixels.dtype, np.float32).newbyteorder("="), order="C")
    if pixels.dtype.kind == "f":
        values[np.isinf(values)] = np.nan
    if not np.isnan(nodata):
        values[values == np.float64(nodata)] = np.nan
    return values


def _gather(tile: Tile, size: int, stride: int, nodata: float) -> Sample:
    y, x = tile.corners(size, stride)
    pixels = with_missing_as_nan(tile.windows(size, stride), nodata).reshape(-1, size * size)
    low, high = np.fmin.reduce(pixels, axis=1), np.fmax.reduce(pixels, axis=1)
    varied = np.flatnonzero(high > low)
    corners = np.column_stack([y[varied // max(x.size, 1)], x[varied % max(x.size, 1)]])
    kept = pixels if varied.size == len(pixels) else pixels[varied]
    return Sample(corners, kept.reshape(-1, size, size), int((high == low).sum()), len(pixels))


def _join(first: Sample, second: Sample) -> Sample:
    return Sample(
        np.concatenate([first.corners, second.corners]),
        np.concatenate([first.pixels, second.pixels]),
        first.constant + second.constant,
        first.looked_at + second.looked_at,
    )

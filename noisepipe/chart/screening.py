"""A chart's channels, and which of its patches are uniform in each."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from noisepipe.catalog.schema import Row
from noisepipe.chart.patches import Patch
from noisepipe.common.errors import UsageError
from noisepipe.common.result import Array
from noisepipe.estimators.plane import Limits
from noisepipe.measuring.direct import file_planes
from noisepipe.planning.settings import Settings

_SIGNIFICANCE = 0.01
_SMALLEST = 6  # pixels of one colour along a side: 2×2 in each of the five regions


class Channel(NamedTuple):
    name: str
    pixels: Any
    window: tuple[slice, slice]  # its lattice within the image
    limits: Limits


def channels_of(image: Any) -> Iterator[Channel]:
    if not isinstance(image, str | os.PathLike):
        if np.ndim(image) != 2:
            raise UsageError(f"an array must be 2-D, not of shape {np.shape(image)}")
        yield Channel("0", np.asarray(image), (slice(0, None, 1),) * 2, Limits())
        return
    for subject in file_planes(os.fspath(image), Settings(siblings=False)):
        plane = subject.plane
        if not any(i for dim, i in plane.address.items() if dim not in ("c", "sample")):
            name = plane.columns["channel"] or str(plane.columns["c"] or 0)
            yield Channel(name, np.asarray(subject.pixels), plane.window, plane.limits)


def circuit_noise(dark: Channel) -> tuple[float, float]:
    values = dark.pixels[np.isfinite(dark.pixels)].astype(np.float64)
    return float(values.mean()), float(values.var(ddof=1))


def screen(patch: Patch, channel: Channel, label: str) -> tuple[Row, Array]:
    spans = []
    size = [
        lattice.stop or n for lattice, n in zip(channel.window, channel.pixels.shape, strict=True)
    ]
    for start, length, lattice, whole in zip(
        (patch.y, patch.x), (patch.height, patch.width), channel.window, size, strict=True
    ):
        where = f"patch {patch.name} (x={patch.x}, y={patch.y}, {patch.width}×{patch.height})"
        if start < 0 or start + length > whole:
            raise UsageError(f"{where} lies outside {label}, which is {size[1]}×{size[0]} pixels")
        if length < _SMALLEST * lattice.step:
            raise UsageError(
                f"{where} is too small: it needs {_SMALLEST * lattice.step} pixels a side"
            )
        spans.append(
            slice(*(-((lattice.start - edge) // lattice.step) for edge in (start, start + length)))
        )
    values = channel.pixels[tuple(spans)].astype(np.float64)
    nodata, saturation = channel.limits.bounds(channel.pixels.dtype)
    top = np.iinfo(channel.pixels.dtype).max if channel.pixels.dtype.kind in "iu" else np.inf
    # The five regions are the corners and the centre of a 3×3 division.
    thirds = [np.array_split(rows, 3, axis=1) for rows in np.array_split(values, 3)]
    regions = [thirds[i][j].ravel() for i, j in ((0, 0), (0, 2), (1, 1), (2, 0), (2, 2))]
    p_value, dropped = None, ""
    if not np.isfinite(values).all() or (values == nodata).any():
        dropped = "missing pixels"
    elif np.mean(values >= min(saturation, top)) > 0.001 or np.mean(values == values.max()) > 0.2:
        dropped = "saturated"
    elif not (p_value := float(stats.f_oneway(*regions).pvalue)) >= _SIGNIFICANCE:
        dropped = "not uniform (ANOVA at 99%)"
    row = {
        "channel": channel.name,
        "patch": patch.name,
        **dict(zip(Patch._fields[:4], patch, strict=False)),
    }
    row |= {"mean": float(values.mean()), "variance": float(values.var(ddof=1))}
    return row | {"p_value": p_value, "dropped": dropped}, values.ravel()

"""`noisepipe.estimate`: one array in, one result out."""

import os
from typing import Any

import numpy as np

from noisepipe import engine
from noisepipe.common.dims import THINNEST, axes_of
from noisepipe.common.errors import UsageError
from noisepipe.common.result import Estimate
from noisepipe.estimators import DEFAULT_METHOD, load_method
from noisepipe.estimators.plane import Limits

_Y_X = ("y", "x")
_SMALLEST_PICTURE = 16  # pixels a side
_MANY = "noisepipe.estimate_planes measures every plane of a file, stack, colour image or Dataset."


def estimate(
    plane: Any,
    method: str = DEFAULT_METHOD,
    nodata: float | None = None,
    saturation: float | None = None,
    black_level: float | None = None,
    *,
    siblings: Any = None,
    **options: Any,
) -> Estimate:
    """Measure the noise of one plane.

    Parameters
    ----------
    plane
        A 2-D NumPy, Dask or xarray array of any real dtype; for `temporal`, frames × y × x.
        A Dask array is computed chunk by chunk on the current scheduler. Axes of length 1 are
        dropped, and those named `y` and `x`, `lat` and `lon` or the like may stand anywhere.
    method
        One of the methods in docs/methods.md.
    nodata, saturation
        Pixels equal to `nodata`, or at or above `saturation`, are left out, as are NaN,
        infinities and the masked pixels of a masked array.
    black_level
        The stored value of no light, where it is known.
    siblings
        Other bands, slices or frames on the plane's grid, with which `robust` cancels the scene:
        count × y × x, a list of planes, or one plane. The three limits hold for them too. Methods
        that have no use for them ignore them.
    **options
        The method's own options.

    No content of the plane raises: where there is nothing to measure, the status is `skipped`.
    A wrong shape, dtype, method or option raises ValueError.
    """
    chosen = load_method(method)
    settings = chosen.options(options)
    if isinstance(plane, str | os.PathLike):
        raise UsageError(f"{plane} is a path, and estimate takes an array. {_MANY}")
    grid = _grid_names(plane)
    pixels = _without_lone_axes(_real_array(plane, grid, "a plane"), 2 + chosen.over_frames)
    if pixels.ndim != 2 and not (chosen.over_frames and _are_frames(plane, pixels)):
        wanted = "frames × y × x" if chosen.over_frames else "one 2-D plane"
        given = dict(plane.sizes) if hasattr(plane, "dims") else pixels.shape
        cure = f". {_MANY}" * (pixels.ndim > 2)
        raise UsageError(f"method {method} takes {wanted}, not an array of shape {given}{cure}")
    limits = Limits(*(None if v is None else float(v) for v in (nodata, saturation, black_level)))
    others = [] if siblings is None else _sibling_planes(siblings, grid, pixels.shape[-2:])
    offered = [engine.plane_of(other, limits) for other in others if chosen.uses_siblings]
    return chosen.estimate(engine.plane_of(pixels, limits, siblings=offered), settings)


def _grid_names(plane: Any) -> tuple[Any, ...]:
    """What the plane calls its y and x."""
    if not hasattr(plane, "dims") or hasattr(plane, "data_vars"):
        return _Y_X
    meanings = _meanings(plane)
    return tuple(meanings[axis] for axis in _Y_X) if meanings else plane.dims[-2:]


def _meanings(plane: Any) -> dict[str, Any]:
    """An array's own names by what they mean; nothing if no two can be y and x."""
    found = axes_of(list(map(str, plane.dims)), plane.shape)
    return dict(zip(found[0], plane.dims, strict=True)) if found else {}


def _without_lone_axes(pixels: Any, fewest: int) -> Any:
    while pixels.ndim > fewest and 1 in pixels.shape:
        pixels = pixels.squeeze(pixels.shape.index(1))
    return pixels[..., 0] if pixels.ndim == 3 and pixels.shape[-1] == 1 else pixels


def _are_frames(plane: Any, pixels: Any) -> bool:
    """Colours are not."""
    channels = plane.sizes.get(_meanings(plane).get("c"), 1) if hasattr(plane, "dims") else 1
    if pixels.ndim != 3 or channels != 1:
        return False
    return not (0 < pixels.shape[2] < THINNEST and min(pixels.shape[:2]) >= _SMALLEST_PICTURE)


def _real_array(given: Any, grid: tuple[Any, ...], what: str) -> Any:
    """A NumPy, masked or Dask array. If it names the axes of `grid`, they come last."""
    if hasattr(given, "data_vars"):
        raise UsageError(f"{what} is one array, not a Dataset: choose a variable. {_MANY}")
    if hasattr(given, "dims"):
        given = (given.transpose(..., *grid) if set(grid) <= set(given.dims) else given).data
    if not (isinstance(given, np.ma.MaskedArray) or hasattr(given, "dask")):
        given = np.asarray(given)
    if given.dtype.kind not in "biuf":
        raise UsageError(f"{what} holds real numbers, not {given.dtype}")
    return given


def _sibling_planes(siblings: Any, grid: tuple[Any, ...], shape: tuple[int, ...]) -> list[Any]:
    if isinstance(siblings, list | tuple) and not (siblings and np.ndim(siblings[0]) == 1):
        planes = [_without_lone_axes(_real_array(one, grid, "a sibling"), 2) for one in siblings]
        wrong = [one.shape for one in planes if one.shape != shape]
    else:
        stack = _real_array(siblings, grid, "a sibling")
        if stack.ndim in (1, 3) and not len(stack):
            return []
        planes = list(stack) if stack.ndim == 3 else [stack]
        wrong = [] if planes[0].shape == shape else [stack.shape]
    if wrong:
        raise UsageError(
            f"siblings are count × y × x, or planes, with the plane's y × x of {shape}: "
            f"not an array of shape {wrong[0]}"
        )
    return planes

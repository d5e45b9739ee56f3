"""Runs an estimator's passes: on an array in memory, or as Dask graphs."""

from collections.abc import Sequence
from typing import Any

from noisepipe.engine.whole import WholePlane
from noisepipe.estimators.plane import Limits, Plane


def plane_of(
    pixels: Any,
    limits: Limits,
    threads: int | None = None,
    siblings: Sequence[Plane] = (),
    kept: dict[Any, Any] | None = None,
) -> Plane:
    """A Dask array is computed on so many local `threads`, or else on the current scheduler."""
    plane = _plane(pixels, limits, threads)
    plane.siblings = siblings
    if kept is not None:
        plane.kept = kept
    return plane


def _plane(pixels: Any, limits: Limits, threads: int | None) -> Plane:
    if not hasattr(pixels, "dask"):
        return WholePlane(pixels, limits)
    from noisepipe.engine.chunked import ChunkedPlane  # only a Dask array pays for the import

    return ChunkedPlane(pixels, limits, threads)

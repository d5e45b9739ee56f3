"""`noisepipe.estimate`: one array in, one result out."""

from typing import Any

import numpy as np

from noisepipe import engine
from noisepipe.errors import UsageError
from noisepipe.estimators import DEFAULT_METHOD, load_method
from noisepipe.estimators.plane import Limits
from noisepipe.result import Estimate


def estimate(
    plane: Any,
    method: str = DEFAULT_METHOD,
    nodata: float | None = None,
    saturation: float | None = None,
    black_level: float | None = None,
    **options: Any,
) -> Estimate:
    """Measure the noise of one plane.

    Parameters
    ----------
    plane
        A 2-D NumPy, Dask or xarray array of any real dtype; for `temporal`, frames × y × x.
        A Dask array is computed chunk by chunk on the current scheduler.
    method
        One of the methods in docs/methods.md.
    nodata, saturation
        Pixels equal to `nodata`, or at or above `saturation`, are left out, as are NaN,
        infinities and the masked pixels of a masked array.
    black_level
        The stored value of no light, where it is known.
    **options
        The method's own options.

    No content of the plane raises: where there is nothing to measure, the status is `skipped`.
    A wrong shape, dtype, method or option raises ValueError.
    """
    chosen = load_method(method)
    settings = chosen.options(options)
    pixels = _bare_array(plane)
    if pixels.dtype.kind not in "biuf":
        raise UsageError(f"a plane holds real numbers, not {pixels.dtype}")
    if pixels.ndim != 2 and not (chosen.over_frames and pixels.ndim == 3):
        wanted = "frames × y × x" if chosen.over_frames else "one 2-D plane"
        raise UsageError(f"method {method} takes {wanted}, not an array of shape {pixels.shape}")
    limits = Limits(*(None if v is None else float(v) for v in (nodata, saturation, black_level)))
    return chosen.estimate(engine.plane_of(pixels, limits), settings)


def _bare_array(plane: Any) -> Any:
    if hasattr(plane, "dims"):
        plane = plane.data
    if isinstance(plane, np.ma.MaskedArray) or hasattr(plane, "dask"):
        return plane
    return np.asarray(plane)

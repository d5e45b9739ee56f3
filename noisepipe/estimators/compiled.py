"""How kernels are compiled, and how arrays reach them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from noisepipe.result import Array

F = TypeVar("F", bound=Callable[..., Any])

_NATIVE = {np.dtype(name) for name in ("uint8", "uint16", "float32", "float64")}


def kernel(function: F) -> F:
    """Compile serially and without the GIL: Dask does the threading.

    There is no fastmath, so a block's value is the same bit for bit in every chunking. numba's
    cache sees changes in a kernel's own file alone: keep a kernel and its callees together.
    """
    try:
        return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
    except RuntimeError:  # no writable cache folder: compile in every process
        return cast(F, numba.njit(nogil=True, error_model="numpy")(function))


def for_kernel(pixels: Array) -> Array:
    """The same values, contiguous and read-only, in one of four dtypes: few compilations."""
    dtype = pixels.dtype.newbyteorder("=")
    if dtype not in _NATIVE:
        dtype = np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)
    view = np.ascontiguousarray(pixels, dtype).view()
    view.flags.writeable = False
    return view

"""How kernels are compiled, and how arrays reach them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from noisepipe.common.result import Array

F = TypeVar("F", bound=Callable[..., Any])

_NATIVE = {np.dtype(name) for name in ("uint8", "uint16", "float32", "float64")}


def kernel(function: F) -> F:
    """Compile serially and without the GIL: Dask does the threading.

    There is no fastmath, so a block's value is the same bit for bit in every chunking. numba's
    cache sees changes in a kernel's own file alone: keep a kernel and its callees together.
    """
    return cast(F, _Kernel(function))


def summing_kernel(function: F) -> F:
    """Its sums may go in any order, and so vectorise. Only for input that no chunking changes."""
    return cast(F, _Kernel(function, any_order=True))


class _Kernel:
    """numba loads at the first call, so a process that only checks options never pays for it."""

    def __init__(self, function: Callable[..., Any], any_order: bool = False) -> None:
        self._function = function
        self._any_order = any_order
        self.__module__ = function.__module__

    @cached_property
    def _compiled(self) -> Any:
        import numba

        fastmath = {"reassoc"} if self._any_order else False
        jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath)
        try:
            compiled = jit(cache=True)(self._function)
        except RuntimeError:  # no writable cache folder: compile in every process
            compiled = jit()(self._function)
        return vars(self).setdefault("_compiled", compiled)  # the same one for threads that race

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of a global that another kernel calls."""
        return self._compiled._numba_type_

    def __reduce__(self) -> str:
        """Pickled by name, as a function is."""
        return self._function.__name__


def for_kernel(pixels: Array) -> Array:
    """The same values, contiguous and read-only, in one of four dtypes: few compilations."""
    dtype = pixels.dtype.newbyteorder("=")
    if dtype not in _NATIVE:
        dtype = np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)
    view = np.ascontiguousarray(pixels, dtype).view()
    view.flags.writeable = False
    return view

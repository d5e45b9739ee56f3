"""How kernels are compiled, and how arrays reach them."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from noisepipe.common.result import Array

F = TypeVar("F", bound=Callable[..., Any])
log = logging.getLogger("noisepipe")

_NATIVE = {np.dtype(name) for name in ("uint8", "uint16", "float32", "float64")}


def kernel(function: F) -> F:
    """Compile serially and without the GIL: Dask does the threading.

    There is no fastmath, so a block's value is the same bit for bit in every chunking. numba's
    cache sees changes in a kernel's own file alone: keep a kernel and its callees together.
    """
    return cast(F, _Kernel(function))


def loop(function: F) -> F:
    """A kernel that is given all its arrays. With none to allocate and no references to count, it
    compiles in half the time, and its slices are free. Only for input that no chunking changes, as it
    may fuse a product with a sum."""
    return cast(F, _Kernel(function, _nrt=False, fastmath={"contract"}))


def summing_loop(function: F) -> F:
    """Its sums may also go in any order, and so vectorise."""
    return cast(F, _Kernel(function, _nrt=False, fastmath={"contract", "reassoc"}))


def inner(function: F) -> F:
    """A `loop` that only kernels call."""
    options = {"no_cpython_wrapper": True, "forceinline": True, "cache": False}
    return cast(F, _Kernel(function, _nrt=False, fastmath={"contract"}, **options))


class _Kernel:
    """numba loads at the first call, so a process that only checks options never pays for it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function = function
        self._options = {"cache": True, "no_cfunc_wrapper": True, "nogil": True} | options
        self.__module__ = function.__module__

    @cached_property
    def _compiled(self) -> Any:
        import numba

        jit = partial(numba.njit, error_model="numpy", **self._options)
        try:
            compiled: Any = jit()(self._function)
        except RuntimeError:  # no writable cache folder: compile in every process
            compiled = jit(cache=False)(self._function)
        with suppress(AttributeError):
            # Before it loads from its cache, numba imports all that it could compile, which takes half
            # a second. A loop calls none of it.
            saved = compiled._cache
            load = saved._load_overload if "_nrt" in self._options else saved.load_overload
            saved.load_overload = partial(_from_cache, load)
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


def _from_cache(load: Callable[..., Any], *arguments: Any) -> Any:
    with suppress(OSError):
        if found := load(*arguments):
            return found
    for listener in before_compiling:
        listener()
    return None


@cache
def _say_so() -> None:
    log.warning("noisepipe is compiling its kernels for this processor. That is needed once.")


before_compiling: list[Callable[[], None]] = [_say_so]


def for_kernel(pixels: Array) -> Array:
    """The same values, contiguous and read-only, in one of four dtypes: few compilations."""
    dtype = pixels.dtype.newbyteorder("=")
    if dtype not in _NATIVE:
        dtype = np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)
    view = np.ascontiguousarray(pixels, dtype).view()
    view.flags.writeable = False
    return view

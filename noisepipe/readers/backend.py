"""A reader's pixels behind xarray's lazy indexing."""

from contextlib import nullcontext
from threading import Lock
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from noisepipe.common.result import Array


class _Pixels(xr.backends.BackendArray):
    def __init__(self, pixels: Any, threadsafe: bool) -> None:
        self.shape = tuple(map(int, pixels.shape))
        self.dtype = np.dtype(pixels.dtype).newbyteorder("=")
        self._pixels = pixels
        self._lock = nullcontext() if threadsafe else Lock()

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        box = tuple(
            slice(*k.indices(size)[:2]) if isinstance(k, slice) else slice(k, k + 1)
            for k, size in zip(key, self.shape, strict=True)
        )
        with self._lock:
            block = np.asarray(self._pixels[box]).astype(self.dtype, copy=False)
        return block[tuple(slice(None, None, k.step) if isinstance(k, slice) else 0 for k in key)]


def lazy_variable(pixels: Any, dims: tuple[str, ...], threadsafe: bool) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Pixels(pixels, threadsafe)))

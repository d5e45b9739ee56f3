"""An empty copy, as xarray writes it. `to_zarr` takes longer than measuring a small source, so the
sources of one structure share what it wrote, and each adds its own attributes."""

import json
import warnings
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from noisepipe.store.dataset import Variable
from noisepipe.store.layout import METADATA

_BLOSC_BLOCK = 1 << 19  # bytes. Blosc's own choice, 32 kB, is 1.5 times slower and 4% larger
_ENCODING = {
    "compressors": (
        BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=_BLOSC_BLOCK),
        Crc32cCodec(),
    ),
    "chunk_key_encoding": {"name": "default", "separator": "."},  # no folder for each row of chunks
    "_FillValue": None,
}


class Template:
    def __init__(self, variables: tuple[Variable, ...]) -> None:
        self._files: dict[str, Any] = {}
        store = MemoryStore(self._files)
        dataset = xr.Dataset({variable.name: _placeholder(variable) for variable in variables})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            encoding = {one.name: _ENCODING | {"chunks": one.chunks} for one in variables}
            dataset.to_zarr(store, zarr_format=3, encoding=encoding, consolidated=False)
            group = zarr.open_group(store)
            for variable in (variable for variable in variables if variable.shape):
                array: Any = group[variable.name]
                array.resize(variable.shape)
                if variable.values:
                    array[:] = np.array(variable.values, variable.dtype)
            group = zarr.consolidate_metadata(store)
        self.arrays = {name: array.metadata for name, array in group.arrays()}
        self._root = json.loads(self._files[METADATA].to_bytes())
        self._shared = {variable.name for variable in variables if variable.values}

    def shared_chunks(self) -> Iterator[tuple[str, bytes]]:
        """Of the coordinates that all these sources have."""
        for path, content in self._files.items():
            if path.partition("/")[0] in self._shared and not path.endswith(METADATA):
                yield path, content.to_bytes()

    def metadata(self, group: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
        """The group's, with these attributes. It holds each array's too."""
        listing = self._root["consolidated_metadata"]
        described = {
            name: array | {"attributes": array["attributes"] | arrays[name]}
            for name, array in listing["metadata"].items()
        }
        return self._root | {
            "attributes": group,
            "consolidated_metadata": listing | {"metadata": described},
        }


template_of = lru_cache(64)(Template)


def _placeholder(variable: Variable) -> xr.Variable:
    """Of one value, to be resized. A lazy array of the real shape would cost a second of imports."""
    values = np.array((variable.values or (0,))[0], variable.dtype)
    return xr.Variable(variable.dims, values.reshape((1,) * len(variable.shape)))

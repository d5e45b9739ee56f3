"""A finished copy, read back as the images that it was made from."""

import json
from functools import partial
from typing import Any

import numpy as np
from numcodecs import blosc

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Index, chunked
from noisepipe.store.layout import ATTRIBUTE, METADATA, array_name, chunk_key


def read_copy(group: Location) -> list[Image]:
    try:
        arrays = json.loads((group / METADATA).read())["consolidated_metadata"]["metadata"]
    except FileNotFoundError:
        raise SourceError(f"its copy {group} is missing or unfinished", retry=True) from None
    names = map(array_name, range(len(arrays)))
    return [stored_image(group / name, arrays[name]) for name in names]


def stored_image(array: Location, metadata: dict[str, Any]) -> Image:
    chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
    dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
    pixels = chunked(metadata["shape"], dtype, chunks, partial(_chunk, array, chunks, dtype))
    described = metadata["attributes"][ATTRIBUTE]
    return Image(pixels=pixels, chunks=chunks, threadsafe=True, **described)


def _chunk(array: Location, shape: Index, dtype: Any, index: Index) -> Array:
    # Every chunk is written, so a missing one is damage. Zarr itself would read it as zeros.
    file = array / chunk_key(index)
    try:
        return np.frombuffer(blosc.decompress(file.read()), dtype).reshape(shape)
    except (FileNotFoundError, RuntimeError, ValueError) as error:
        message = f"its copy is damaged at {file}: delete the copy and run again"
        raise SourceError(message, retry=True) from error

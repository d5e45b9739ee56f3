"""A finished copy, read back as the images that it was made from."""

from itertools import count, takewhile
from typing import Any

from noisepipe.common.errors import DamagedCopy
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box
from noisepipe.store.arrays import array_at
from noisepipe.store.layout import ATTRIBUTE, array_name, described_arrays


class StoredPixels:
    """It can be sent to Dask's workers."""

    def __init__(self, folder: Location, metadata: dict[str, Any]) -> None:
        self._folder = folder
        self._array = array = array_at(folder, metadata, "read")
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def __getitem__(self, box: Box) -> Array:
        try:
            return self._array.get_basic_selection(box)  # type: ignore[return-value]
        except (FileNotFoundError, RuntimeError, ValueError) as error:
            raise DamagedCopy(f"its copy is damaged in {self._folder}", retry=True) from error


def read_copy(group: Location) -> list[Image]:
    arrays = described_arrays(group)
    names = takewhile(arrays.__contains__, map(array_name, count()))
    return [stored_image(group / name, arrays[name]) for name in names]


def stored_image(folder: Location, metadata: dict[str, Any]) -> Image:
    pixels = StoredPixels(folder, metadata)
    described = metadata["attributes"][ATTRIBUTE]
    return Image(pixels=pixels, chunks=pixels.chunks, threadsafe=True, **described)

"""Several files of one frame each, as one stack."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from noisepipe.common.errors import UsageError
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.measuring.faults import naming
from noisepipe.measuring.planes import FRAME_DIMS
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, Lazy
from noisepipe.readers.registry import open_source


def burst(files: Sequence[Location], max_pixels: int) -> list[Image]:
    """Empty if any file is a time series itself. A file is open only while it is read."""
    first: list[Image] = []
    for file in files:
        with naming(file), open_source(file, max_pixels) as opened:
            images = [image for image in opened if image.masks is None]
        if any(image.sizes.get(dim, 1) > 1 for image in images for dim in FRAME_DIMS):
            return []
        first = first or images
        if [image.sizes for image in images] != [image.sizes for image in first]:
            raise UsageError(f"{file} differs in size from {files[0]}: they are not one burst")

    def read(number: int, box: Box) -> Array:
        frames = []
        for file in files[box[0]]:
            with naming(file), open_source(file, max_pixels) as opened:
                frames.append(
                    np.array([i for i in opened if i.masks is None][number].pixels[box[1:]])
                )
        return np.stack(frames)

    return [
        image.model_copy(
            update={
                "pixels": Lazy(
                    (len(files), *image.pixels.shape), image.pixels.dtype, partial(read, i)
                ),
                "dims": ("frame", *(f"own_{d}" if d == "frame" else d for d in image.dims)),
                "chunks": (1, *image.native_chunks.values()),
            }
        )
        for i, image in enumerate(first)
    ]

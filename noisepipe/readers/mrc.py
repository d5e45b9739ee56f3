"""MRC, through mrcfile."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.readers.image import Image, in_metres
from noisepipe.readers.lazy import contiguous, decoded_once
from noisepipe.readers.local import local_path

_COMPRESSED = (b"\x1f\x8b", b"BZ")
_IMOD, _SIGNED = 1146047817, 1  # its stamp, and the flag without which its bytes are unsigned


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with local_path(source) as path, open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # much software writes sloppy headers
        with mrcfile.open(path, permissive=True, header_only=True) as described:
            header = described.header
        shape = tuple(map(int, utils.data_shape_from_header(header)))
        dtype = utils.data_dtype_from_header(header)
        stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
        if dtype.name == "int8" and stamp == _IMOD and not flags & _SIGNED:
            dtype = np.dtype("uint8")
        if min(shape) < 1:
            raise SourceError(f"its header is corrupt: it declares a size of {shape}")

        def inflated() -> Any:
            with mrcfile.open(path, permissive=True) as whole:
                if whole.data is None:
                    raise SourceError("the file is truncated")
                return whole.data.view(dtype)

        if file.read(2) in _COMPRESSED:
            pixels, chunks = decoded_once(shape, dtype, inflated), shape
        else:
            pixels = contiguous(
                file, header.nbytes + int(header.nsymbt), shape, dtype, len(shape) - 2
            )
            chunks = (*[1] * (len(shape) - 1), shape[-1])
        # Space group 0 is a stack of images; any other, a volume.
        dims = ("series", "frame" if header.ispg == 0 else "z", "y", "x")[-len(shape) :]
        samples = {"x": header.mx, "y": header.my, "z": header.mz}  # in one cell
        spacing = {d: in_metres(header.cella[d] / n, "Å") for d, n in samples.items() if n > 0}
        yield [Image(pixels=pixels, dims=dims, chunks=chunks, spacing=spacing)]

"""PNG and JPEG."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from PIL import ExifTags
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.exif import exif_facts
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.lazy import decoded_once
from noisepipe.readers.palettes import palette_reason

_PNG_BANDS = {0: "L", 2: "RGB", 3: "P", 4: "LA", 6: "RGBA"}


def _significant_bits(source: Location) -> int | None:
    """PNG's sBIT chunk. The values are shifted up to fill the type."""
    before = source.read(4096).partition(b"IDAT")[0]
    found = re.search(rb"\0\0\0[\1-\4]sBIT(.)", before, re.DOTALL)
    return found[1][0] if found else None


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with source.open() as file:
        head = file.read(26)
        file.seek(0)
        is_png = head.startswith(b"\x89PNG")
        if not is_png and not head.startswith(b"\xff\xd8"):
            raise SourceError("it is neither a PNG nor a JPEG file")
        # The classes, not Image.open: its size guard is far below real scans, and we have our own.
        picture = PngImageFile(file) if is_png else JpegImageFile(file)
        bands = _PNG_BANDS[head[25]] if is_png else "".join(picture.getbands())
        deep = is_png and head[24] == 16
        shape = (picture.height, picture.width, len(bands))[: 2 if len(bands) == 1 else 3]

        def decode() -> Array:
            if not deep:
                return np.asarray(picture).astype(np.uint8, copy=False)
            import imagecodecs  # Pillow would drop the low byte of 16-bit colour

            pixels = np.atleast_3d(imagecodecs.png_decode(source.read()))
            return pixels[..., : len(bands)]

        facts = Facts(acquired_at=picture.info.get("Creation Time"))
        if is_png and (bits := _significant_bits(source)) and bits < head[24]:
            facts = Facts(white_level=(2**bits - 1) << (head[24] - bits)).over(facts)
        if "exif" in picture.info:
            exif = picture.getexif()
            tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
            named = {ExifTags.TAGS.get(key, ""): value for key, value in tags.items()}
            facts = exif_facts(named).over(facts)
        skip = ""
        if bands == "P" and picture.palette is not None:
            colours = np.frombuffer(bytes(picture.palette.palette), np.uint8).reshape(-1, 3)
            if not np.array_equal(colours.T, [np.arange(len(colours))] * 3):
                skip = palette_reason(colours)
        yield [
            Image(
                pixels=decoded_once(shape, np.uint16 if deep else np.uint8, decode),
                dims=("y", "x", "c")[: len(shape)],
                facts=facts,
                channels=[Facts(channel=band) for band in bands] if len(bands) > 1 else [],
                alpha=("c", len(bands) - 1) if bands.endswith("A") else None,
                lossy=not is_png,
                skip=skip,
            )
        ]

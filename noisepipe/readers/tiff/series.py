"""Which images a TIFF file holds, and what their axes mean."""

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import tifffile

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts, Image, unique_dims
from noisepipe.readers.products import metadata_files
from noisepipe.readers.tiff import metadata
from noisepipe.readers.tiff.companions import adopt_companion
from noisepipe.readers.tiff.pixels import series_pixels

_AXES = {
    "Y": "y",
    "X": "x",
    "T": "t",
    "Z": "z",
    "C": "c",
    "R": "series",
    "P": "phase",
    "S": "sample",
    "I": "frame",  # pages of unstated meaning
    "Q": "frame",
    "M": "tile",
    "E": "wavelength",
    "H": "lifetime",
    "A": "angle",
}
_GDAL_TAGS = (33550, 33922, 34264, 34735, 42112, 42113)
_NOT_IMAGES = {"label", "macro", "thumbnail", "overview"}
_JPEG, _JPEG_2000 = {6, 7, 33007, 34892}, {33003, 33004, 33005, 34712}
_WEBP = {34927, 50001}
_DAMAGE = ("corrupted", "invalid offset", "invalid page offset", "failed to reshape")


class _Alone(io.BufferedReader):
    """Without a descriptor tifffile opens no other file of a set: each is a source of its own."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with _Alone(io.FileIO(source.url)) if source.is_local else source.open() as file:
        with _damage_as_errors():
            tiff = tifffile.TiffFile(file, name=source.name)
            if not tiff.pages:
                raise SourceError("the file is truncated or corrupt: it has no readable page")
            other = _better_reader(tiff, source)
            images = [] if other else _images(tiff, source)
        if not other:
            yield images
            return
    with import_module(f"noisepipe.readers.{other}").read(source) as images:
        yield images


def _better_reader(tiff: Any, source: Location) -> str | None:
    page = tiff.pages.first
    if page.is_dng:
        return "raw"
    is_geographic = any(code in page.tags for code in _GDAL_TAGS) or any(metadata_files(source))
    return "gdal" if is_geographic else None


@contextmanager
def _damage_as_errors() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    damage: list[str] = []
    thread = threading.get_ident()

    def listen(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        text = record.getMessage().rpartition("> ")[2]
        if any(sign in text for sign in _DAMAGE):
            damage.append(text)
        return False

    tifffile.logger().addFilter(listen)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(listen)
    if damage:
        raise SourceError(f"the file is truncated or corrupt: {damage[0]}")


def _images(tiff: Any, source: Location) -> list[Image]:
    adopt_companion(tiff, source)
    everything = tiff.series
    wanted = [
        (series, stated)
        for series, stated in zip(everything, metadata.describe(tiff), strict=True)
        if not (series.keyframe.is_reduced or series.keyframe.is_mask)
        and not (len(everything) > 1 and (series.name or "").lower() in _NOT_IMAGES)
    ]
    if not wanted:
        raise SourceError("it holds no full-resolution image")
    return [_image(tiff, series, stated) for series, stated in wanted]


def _image(tiff: Any, series: Any, stated: metadata.Stated) -> Image:
    page = series.keyframe
    if "Y" not in series.axes or "X" not in series.axes:
        raise SourceError(f"its axes are {series.axes}, and hold no Y×X plane")
    pixels, axes, chunks, starts = series_pixels(tiff, series)
    dims = _dims(axes.replace("P", "R") if tiff.is_lsm else axes)
    origin = {_AXES.get(axis, axis.lower()): start for axis, start in starts.items()}
    channels = stated.channels[origin.get("c", 0) :]
    samples = dims[axes.index("S")] if "S" in axes else None
    if samples == "c" and len(channels) != page.samplesperpixel:
        names = "RGB" if page.photometric in (2, 6) else ""
        channels = [Facts(channel=name) for name in names]
    bits = page.bitspersample
    packed = isinstance(bits, int) and 1 < bits < 8 * series.dtype.itemsize
    return Image(
        pixels=pixels,
        dims=dims,
        chunks=chunks,
        threadsafe=True,
        facts=stated.facts.over(Facts(white_level=2**bits - 1 if packed else None)),
        channels=channels,
        seconds=stated.seconds[origin.get("t", 0) :],
        spacing=stated.spacing,
        origin=origin | stated.origin,
        alpha=_alpha(page, samples),
        lossy=_is_lossy(page),
        skip=_palette_reason(tiff, page),
    )


def _dims(axes: str) -> tuple[str, ...]:
    names = _AXES | ({} if "C" in axes else {"S": "c"})
    return unique_dims(names.get(axis, axis.lower()) for axis in axes)


def _alpha(page: Any, samples: str | None) -> tuple[str, int] | None:
    first = page.samplesperpixel - len(page.extrasamples)
    found = [first + i for i, kind in enumerate(page.extrasamples) if kind in (1, 2)]
    return (samples, found[0]) if samples and found else None


def _is_lossy(page: Any) -> bool:
    if page.compression not in _JPEG | _JPEG_2000 | _WEBP:
        return False
    file = page.parent.filehandle
    file.seek(page.dataoffsets[0])
    head = file.read(1024)
    if page.compression in _JPEG:
        return b"\xff\xc3" not in head.partition(b"\xff\xda")[0]  # SOF3 is lossless JPEG
    if page.compression in _WEBP:
        return b"VP8L" not in head[:64]
    coding = head.find(b"\xff\x52")
    return coding < 0 or head[coding + 13] == 0  # COD: 0 is the irreversible 9-7 wavelet


def _palette_reason(tiff: Any, page: Any) -> str:
    # Microscopes save true levels with a look-up table that rises steadily: that is no graphic.
    if page.photometric != 3 or page.colormap is None or tiff.is_imagej or tiff.is_lsm:
        return ""
    brightness = page.colormap.astype(int).sum(axis=0)
    if np.all(np.diff(brightness) >= 0):
        return ""
    return "The values are indices into a palette, not light levels."

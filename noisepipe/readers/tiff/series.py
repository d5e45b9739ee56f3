"""Which images a TIFF file holds, and what their axes mean."""

import io
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from typing import Any

import tifffile

from noisepipe.common.dims import unique_dims
from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.palettes import palette_reason
from noisepipe.readers.products import metadata_files
from noisepipe.readers.tiff import metadata
from noisepipe.readers.tiff.codecs import is_lossy
from noisepipe.readers.tiff.companions import adopt_companion
from noisepipe.readers.tiff.pages import arranged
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
_STALE = "ImageJ series metadata invalid"
# Those without which the pixels would be decoded by a default
_LOST_TAG = re.compile(r"TiffTag (25[6-9]|27[378]|284|317|32[2-5]|339) @\d+> invalid")
_DAMAGE = ("corrupted", "invalid offset", "invalid page offset", "failed to reshape")


class _Alone(io.BufferedReader):
    """Without a descriptor tifffile opens no other file of a set: each is a source of its own."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with _Alone(io.FileIO(source.url)) if source.is_local else source.open() as file:
        with _damage_as_errors() as damage:
            tiff = tifffile.TiffFile(file, name=source.name)
            if not tiff.pages:
                raise SourceError("the file is truncated or corrupt: it has no readable page")
            other = _better_reader(tiff, source)
            images = [] if other else _images(tiff, source)
            if images and damage and _is_only_stale(tiff, damage):
                damage.clear()
                count = (tiff.imagej_metadata or {}).get("images")
                images[0].assumed = f"Its header declares {count} images, more than it has pages."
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
    if not is_geographic:
        return None
    whole = (other for other in tiff.pages if not (other.is_reduced or other.is_mask))
    return None if len(list(islice(whole, 2))) > 1 else "gdal"  # which reads the first page alone


def _is_only_stale(tiff: Any, damage: list[str]) -> bool:
    """Pages saved from a stack may keep its header. A cut stack has a broken chain of pages, or
    pixels that belong to none."""
    spare = tiff.filehandle.size - sum(sum(page.databytecounts) for page in tiff.pages)
    return all(_STALE in text for text in damage) and spare < tiff.pages.first.nbytes


@contextmanager
def _damage_as_errors() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages, and goes on with those before the break."""
    damage: list[str] = []
    thread = threading.get_ident()

    def listen(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        text = record.getMessage().rpartition("> ")[2]
        if any(sign in text for sign in _DAMAGE) or _LOST_TAG.search(record.getMessage()):
            damage.append(text)
        return False

    tifffile.logger().addFilter(listen)
    try:
        yield damage
    finally:
        tifffile.logger().removeFilter(listen)
    if damage:
        raise SourceError(f"the file is truncated or corrupt: {damage[0]}")


def _images(tiff: Any, source: Location) -> list[Image]:
    adopt_companion(tiff, source)
    if metadata.is_thumbnail(tiff):
        return []
    everything, first = tiff.series, tiff.pages.first
    is_all = len(everything) == 1 and not first.subifds  # then it is no reduction of another
    wanted = [
        (series, stated)
        for series, stated in zip(everything, metadata.describe(tiff), strict=True)
        if (is_all or not series.keyframe.is_reduced)
        and not series.keyframe.is_mask
        and not (len(everything) > 1 and (series.name or "").lower() in _NOT_IMAGES)
    ]
    if not wanted:
        raise SourceError("it holds no full-resolution image")
    return [arranged(_image(tiff, series, stated), tiff, source) for series, stated in wanted]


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
        lossy=is_lossy(page),
        skip=_palette_reason(tiff, page),
    )


def _dims(axes: str) -> tuple[str, ...]:
    names = _AXES | ({} if "C" in axes else {"S": "c"})
    return unique_dims(names.get(axis, axis.lower()) for axis in axes)


def _alpha(page: Any, samples: str | None) -> tuple[str, int] | None:
    first = page.samplesperpixel - len(page.extrasamples)
    found = [first + i for i, kind in enumerate(page.extrasamples) if kind in (1, 2)]
    return (samples, found[0]) if samples and found else None


def _palette_reason(tiff: Any, page: Any) -> str:
    if page.photometric != 3 or page.colormap is None or tiff.is_imagej or tiff.is_lsm:
        return ""
    return palette_reason(page.colormap.T)

"""Camera raw, through rawpy. Each colour of a mosaic is a plane."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import rawpy
import tifffile

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.exif import exif_facts
from noisepipe.readers.image import Facts, Image, Site, site_names

# Lossy JPEG and JPEG XL in DNG, Kodak's codec, and Sony's compressed ARW
_LOSSY = {34892, 52546, 32867, 32767}
_RAW_PHOTOMETRIC = {32803, 34892}


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    tags, lossy = _tiff_tags(source)
    try:
        with source.open() as file, rawpy.imread(file) as raw:
            image = _image(raw, tags, lossy)
    except rawpy.LibRawError as error:
        reason = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
        raise SourceError(f"it is truncated, corrupt or of an unknown camera: {reason}") from error
    yield [image]


@contextmanager
def read_by_size(source: Location) -> Iterator[list[Image]]:
    """LibRaw knows some cameras' headerless files by their size. Any other .raw is no image."""
    try:
        with source.open() as file, rawpy.imread(file) as raw:
            images = [_image(raw, {}, lossy=False)]
    except rawpy.LibRawError:
        images = []
    yield images


def _tiff_tags(source: Location) -> tuple[dict[str, Any], bool]:
    """LibRaw does not pass on the camera's name or noise profile. Most raws are TIFF inside."""
    with suppress(Exception), source.open() as file:
        first: Any = tifffile.TiffFile(file).pages.first
        pages = [first, *(first.pages or ())]
        own = next((page for page in pages if page.photometric in _RAW_PHOTOMETRIC), first)
        names = ("Make", "Model", "DateTime", "NoiseProfile")
        tags = {name: own.tags.valueof(name) or first.tags.valueof(name) for name in names}
        return tags | (first.tags.valueof("ExifTag") or {}), own.compression in _LOSSY
    return {}, False


def _image(raw: Any, tags: dict[str, Any], lossy: bool) -> Image:
    pixels = raw.raw_image_visible.copy()  # the original dies with the file
    shot = raw.other
    from_libraw = Facts(
        iso=shot.iso_speed,
        exposure=None if "ExposureTime" in tags else shot.shutter_speed,
        acquired_at=shot.timestamp if shot.timestamp and shot.timestamp.year > 1970 else None,
    )
    common: dict[str, Any] = {"facts": exif_facts(tags).over(from_libraw), "lossy": lossy}
    letters = raw.color_desc.decode()

    def colour(index: int, name: str | None) -> Facts:
        black = raw.black_level_per_channel[index]
        white = (raw.camera_white_level_per_channel or [0] * 4)[index] or raw.white_level
        white, own = min(white, raw.white_level), "RGB".find(letters[index])
        # The profile spans the whole range, though the response may stop being linear below it.
        model = _stated_noise(tags.get("NoiseProfile"), own, black, raw.white_level)
        return Facts(channel=name, black_level=black, white_level=white, **model)

    if pixels.ndim == 3:
        count = raw.num_colors  # LibRaw pads to four
        channels = [colour(i, letters[i] if count > 1 else None) for i in range(count)]
        return Image(pixels=pixels[..., :count], dims=("y", "x", "c"), channels=channels, **common)
    if raw.num_colors == 1:
        common["facts"] = colour(0, None).over(common["facts"])
        return Image(pixels=pixels, dims=("y", "x"), **common)
    pattern = _pattern(raw.raw_colors_visible)
    sites = [
        Site(row=y, column=x, period=len(pattern), facts=colour(pattern[y, x], name))
        for (y, x), name in site_names(np.array(list(letters))[pattern]).items()
    ]
    return Image(pixels=pixels, dims=("y", "x"), mosaic=sites, **common)


def _pattern(colours: Array) -> Array:
    """Read off the visible area itself: `raw_pattern` ignores odd margins."""
    corner = colours[:48, :48]
    for period in (2, 4, 6, 8):
        if np.array_equal(corner[period:], corner[:-period]) and np.array_equal(
            corner[:, period:], corner[:, :-period]
        ):
            return corner[:period, :period]
    return corner[:16, :16]


def _stated_noise(profile: Any, colour: int, black: float, white: float) -> dict[str, Any]:
    """DNG's NoiseProfile is variance = S·x + O, for x from 0 at black to 1 at white."""
    if not profile or len(profile) < 2:
        return {}
    start = 2 * colour if 0 <= 2 * colour < len(profile) - 1 else 0
    a = profile[start] * (white - black)
    return {"stated_a": a, "stated_b": profile[start + 1] * (white - black) ** 2 - a * black}

"""Leica LIF, through liffile."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import liffile

from noisepipe.common.dims import unique_dims
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.image import Facts, Image, in_metres
from noisepipe.readers.lazy import Index, check_length, chunked, decoded_once

_AXES = {"M": "tile", "λ": "wavelength", "Λ": "excitation", "A": "angle", "S": "sample"}
_SPACE = {"1": "x", "2": "y", "3": "z"}


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with source.open() as opened, liffile.LifFile(opened) as file:
        # Not line scans, lifetime histograms, or the pyramid levels of a merged mosaic
        series = [
            found
            for found in file.images
            if not found.is_flim and _is_an_image(found.sizes) and "_pmd_" not in found.name
        ]
        for found in series:
            check_length(opened.seek(0, 2), found.memory_block.offset + found.nbytes)
        yield [_image(found) for found in series]


def _is_an_image(sizes: dict[str, int]) -> bool:
    return "X" in sizes and ("Y" in sizes or "Z" in sizes)


def _spacing(found: Any) -> dict[str, float | None]:
    """A dimension's length runs from its first sample to its last."""
    spacing = {}
    for axis in found.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/*"):
        dim, steps = _SPACE.get(axis.get("DimID")), int(axis.get("NumberOfElements", 0)) - 1
        if dim and steps > 0 and (length := in_metres(axis.get("Length"), axis.get("Unit"))):
            spacing[dim] = length / steps
    return dict(spacing)


def _image(found: Any) -> Image:
    is_section = "Y" not in found.sizes  # a scan in x and z
    axes = ["Y" if is_section and axis == "Z" else axis for axis in found.sizes]
    leading = axes.index("Y")

    def decode(index: Index) -> Array:
        return found.frame(**dict(zip(axes[:leading], index, strict=False)))

    if set(axes[leading:]) <= set("YXS") and not is_section:
        chunks = (*[1] * leading, *found.shape[leading:])
        pixels = chunked(found.shape, found.dtype, chunks, decode)
    else:
        chunks, pixels = found.shape, decoded_once(found.shape, found.dtype, found.asarray)
    names = _AXES | ({} if "C" in axes else {"S": "c"})
    described = found.xml_element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    setting = found.xml_element.find("Data/Image/Attachment[@Name='HardwareSetting']")
    times = found.timestamps
    colours = "S" in axes and "C" not in axes
    return Image(
        pixels=pixels,
        dims=unique_dims(names.get(axis, axis.lower()) for axis in axes),
        chunks=chunks,
        facts=Facts(
            instrument=None if setting is None else setting.get("SystemTypeName"),
            acquired_at=str(times[0]) if times is not None and len(times) else None,
        ),
        channels=[
            Facts(
                channel="RGB"[i % 3] if colours else channel.get("LUTName"),
                white_level=2 ** int(channel.get("Resolution")) - 1
                if found.dtype.kind == "u"
                else None,
            )
            for i, channel in enumerate(described)
        ],
        spacing={("y" if is_section and d == "z" else d): v for d, v in _spacing(found).items()},
        labels={"image": found.name},
    )

"""Zeiss CZI, through pylibCZIrw. A scene is one image, its mosaic's tiles side by side."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.lazy import Box, Lazy
from noisepipe.readers.local import local_path

_AXES = {
    "V": "view",
    "I": "illumination",
    "R": "angle",
    "H": "phase",
    "B": "block",
    "T": "t",
    "Z": "z",
    "C": "c",
}
_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}
_JPEG, _JPEG_XR = 1, 4


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with local_path(source) as path, czi.open_czi(path) as file:
        try:
            stated = ElementTree.fromstring(file.raw_metadata)
        except (RuntimeError, ElementTree.ParseError):
            stated = ElementTree.Element("none")
        scenes = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        first, starts = _survey(file)
        types = file.pixel_types
        # One array has one type, so channels of different types are images apart.
        groups = [sorted(types)] if len(set(types.values())) == 1 else [[c] for c in sorted(types)]
        yield [
            _image(file, stated, scene, area, channels, len(groups) > 1, first, starts)
            for scene, area in sorted(scenes.items())
            for channels in groups
        ]


def _image(
    file: Any,
    stated: Any,
    scene: int | None,
    area: Any,
    channels: list[int],
    apart: bool,
    first: Any,
    starts: dict[str, int],
) -> Image:
    bounds = file.total_bounding_box
    counts = {key: len(range(*bounds[key])) for key in _AXES if key in bounds}
    along: dict[str, Any] = {
        k: range(starts.get(k, 0), starts.get(k, 0) + n) for k, n in counts.items()
    }
    along = {key: values for key, values in along.items() if len(values) > 1} | {"C": channels}
    fixed = {key: start for key, start in starts.items() if key in counts}
    kind = file.pixel_types[channels[0]]
    samples = (3,) * kind.startswith("Bgr")
    leading = len(along)

    def window(box: Box) -> Array:
        rows, columns = box[leading : leading + 2]
        roi = (
            area.x + columns.start,
            area.y + rows.start,
            columns.stop - columns.start,
            rows.stop - rows.start,
        )
        out = np.empty([span.stop - span.start for span in box], _TYPES[kind])
        for index in np.ndindex(out.shape[:leading]):
            plane = {
                key: values[span.start + i]
                for (key, values), span, i in zip(along.items(), box, index, strict=False)
            }
            out[index] = file.read(roi, fixed | plane, scene)[..., box[-1] if samples else 0]
        return out

    tile = (min(first.logicalRect.h, area.h), min(first.logicalRect.w, area.w))
    exact = "Lossless: True" in (stated.findtext(".//CurrentCompressionParameters") or "")
    return Image(
        pixels=Lazy((*map(len, along.values()), area.h, area.w, *samples), _TYPES[kind], window),
        dims=(*(_AXES[key] for key in along), "y", "x", *["sample"] * len(samples)),
        chunks=(*[1] * leading, *tile, *samples),
        facts=Facts(acquired_at=stated.findtext(".//Image/AcquisitionDateAndTime")),
        channels=[_channel(stated, c, kind) for c in channels],
        spacing={
            dim: stated.findtext(f".//Scaling/Items/Distance[@Id='{dim.upper()}']/Value")
            for dim in "xyz"
        },
        origin={"series": scene or 0, "c": channels[0]} if apart else {},
        lossy=first.compressionModeRaw == _JPEG
        or (first.compressionModeRaw == _JPEG_XR and not exact),
    )


def _survey(file: Any) -> tuple[Any, dict[str, int]]:
    """The first tile of full resolution, and where each axis starts: the library takes that as 0."""
    found: list[Any] = []
    starts: dict[str, int] = {}

    def keep(_: int, tile: Any) -> bool:
        if not found and tile.get_zoom() == 1:
            found.append(tile)
        for key, index in tile.coordinate.to_dict().items():
            starts[key] = min(index, starts.get(key, index))
        return True

    file.enumerate_subblocks(keep)
    return found[0], starts


def _channel(stated: Any, index: int, kind: str) -> Facts:
    listed = stated.findall(".//Image/Dimensions/Channels/Channel")
    if index >= len(listed):
        return Facts()
    channel = listed[index]
    used = channel.find("DetectorSettings/Detector")
    detectors = {d.get("Id"): d for d in stated.iterfind(".//Instrument/Detectors/Detector")}
    detector = None if used is None else detectors.get(used.get("Id"))
    bits = (
        channel.findtext("ComponentBitCount") or stated.findtext(".//Image/ComponentBitCount") or ""
    )
    nanoseconds = channel.findtext("ExposureTime") or ""
    model = (
        None
        if detector is None
        else detector.findtext("Manufacturer/Model") or detector.get("Name")
    )
    has_depth = bits.isdigit() and int(bits) >= 8 and "Float" not in kind
    return Facts(
        channel=channel.get("Name"),
        instrument=model,
        wavelength=channel.findtext("EmissionWavelength"),
        gain=channel.findtext("DetectorSettings/Gain")
        or channel.findtext("DetectorSettings/EMGain")
        or channel.findtext("DetectorSettings/Voltage"),
        exposure=int(nanoseconds) / 1e9 if nanoseconds.isdigit() else None,
        white_level=2 ** int(bits) - 1 if has_depth else None,
    )

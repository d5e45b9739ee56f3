"""Velox EMD: each image is y × x × frames, beside a column of JSON for each frame."""

import json
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from noisepipe.readers.image import Facts, Image


def images(root: Any) -> list[Image]:
    groups = root.get("Data/Image", {})
    return [_image(groups[name]) for name in groups if _is_light(groups[name])]


def _is_light(group: Any) -> bool:
    """Not a Fourier transform, whose values are pairs."""
    data = group.get("Data") if hasattr(group, "get") else None
    return data is not None and len(data.shape) == 3 and data.dtype.kind in "iuf"


def _image(group: Any) -> Image:
    data, stated = group["Data"], {}
    with suppress(LookupError, TypeError, ValueError):
        about = json.loads(group["Metadata"][:, 0].tobytes().rstrip(b"\0"))
        result = about["BinaryResult"]
        start = int(about["Acquisition"]["AcquisitionStartDatetime"]["DateTime"])
        stated["facts"] = Facts(
            channel=result.get("Detector"),
            instrument=about["Instrument"].get("InstrumentModel"),
            acquired_at=datetime.fromtimestamp(start, UTC) if start else None,
        )
        if result["PixelUnitX"] == "m":
            size: Any = result["PixelSize"]
            stated["spacing"] = {"x": size["width"], "y": size["height"]}  # type: ignore[assignment]
    chunks = data.chunks or (1, *data.shape[1:])
    return Image(pixels=data, dims=("y", "x", "t"), chunks=chunks, **stated)

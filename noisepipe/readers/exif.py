"""A camera's EXIF and TIFF tags as facts."""

from collections.abc import Mapping
from typing import Any

from noisepipe.readers.image import Facts


def exif_facts(tags: Mapping[str, Any]) -> Facts:
    make, model = (str(tags.get(key) or "").strip("\0 ") for key in ("Make", "Model"))
    brand = make.split(" ")[0].lower()
    moment = tags.get("DateTimeOriginal")
    zone = str(tags.get("OffsetTimeOriginal", "")).strip("\0 :")  # blanks where it is unknown
    iso = tags.get("ISOSpeedRatings")
    exposure = tags.get("ExposureTime")
    if isinstance(exposure, tuple):
        exposure = exposure[0] / exposure[1] if exposure[1:] and exposure[1] else None
    return Facts(
        instrument=model if model.lower().startswith(brand) else f"{make} {model}",
        acquired_at=f"{moment}{zone}" if moment else tags.get("DateTime"),
        iso=iso[0] if isinstance(iso, tuple) and iso else iso,
        exposure=exposure,
    )

"""Imaging spectrometers' cubes. The other arrays of such a product are no light."""

import re
from collections.abc import Mapping
from typing import Any

from noisepipe.readers.image import Facts, Image
from noisepipe.readers.variables import with_wavelengths

_AXES = {
    r"[^/]+/Reflectance/Reflectance_Data": ("y", "x", "band"),  # NEON
    r"HDFEOS/SWATHS/PRS_L\w+/Data Fields/(VNIR|SWIR)_Cube": ("y", "band", "x"),  # PRISMA
    r"HDFEOS/SWATHS/PRS_L\w+/Data Fields/Cube": ("y", "x"),  # its panchromatic camera
}


def described(image: Image, general: Mapping[str, Any]) -> Image:
    """PRISMA gives its time and its wavelengths among the file's attributes."""
    image.facts = Facts(acquired_at=general.get("Product_StartTime")).over(image.facts)
    camera = str(image.facts.channel).rpartition("/")[2].removesuffix("_Cube").title()
    lengths = general.get(f"List_Cw_{camera}", ())
    return with_wavelengths(image, lengths, "nm") if len(lengths) == image.sizes.get("c") else image


def known_axes(name: str, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    fitting = (axes for known, axes in _AXES.items() if re.fullmatch(known, name))
    return next((axes for axes in fitting if len(axes) == len(shape)), None)

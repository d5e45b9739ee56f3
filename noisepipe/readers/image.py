"""What a reader gives: pixels that load on demand, their axes, and what the file says of them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from noisepipe.common.text import storable

if TYPE_CHECKING:
    import xarray as xr

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "å": 1e-10, "pm": 1e-12}
_METRES |= dict.fromkeys(("µm", "μm", "um", "micron", "microns", r"\u00b5m"), 1e-6)
_METRES |= {
    prefix + word: size
    for prefix, size in (("", 1), ("micro", 1e-6), ("nano", 1e-9))
    for word in ("meter", "meters", "metre", "metres")
}
_NAMED_TIME = re.compile(r"(\d{4})\D?(\d\d)\D?(\d\d)(?:\D?(\d\d)(?:\D?(\d\d)(?:\D?(\d\d))?)?)?")


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return number if math.isfinite(number) else None


def _positive(value: Any) -> float | None:
    number = _number(value)
    return number if number and number > 0 else None


def _text(value: Any) -> str | None:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")
    return storable(text).replace("\0", " ").strip() or None


def _moment(value: Any) -> datetime | None:
    """ISO 8601, or the form of EXIF or of mail. A time without a zone is taken as UTC."""
    if not isinstance(value, datetime):
        text = _text(value) or ""
        try:
            value = datetime.fromisoformat(text.replace(":", "-", 2) if text[4:5] == ":" else text)
        except ValueError:
            try:
                value = parsedate_to_datetime(text)
            except ValueError:
                return None
    if not 1900 < value.year < 2200:
        return None
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


Number = Annotated[float | None, BeforeValidator(_number)]
Positive = Annotated[float | None, BeforeValidator(_positive)]
Text = Annotated[str | None, BeforeValidator(_text)]


class Facts(BaseModel):
    """What a file states. A value that makes no sense becomes None, so pass them as found."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    channel: Text = None
    black_level: Number = None
    white_level: Number = None
    nodata: Number = None
    scale: Number = None
    offset: Number = None
    unit: Text = None  # after scale and offset
    wavelength: Positive = None  # nanometres
    gain: Number = None
    iso: Positive = None
    exposure: Positive = None  # seconds
    instrument: Text = None
    acquired_at: Annotated[datetime | None, BeforeValidator(_moment)] = None
    stated_a: Number = None  # the file's own noise model, in stored values
    stated_b: Number = None

    @classmethod
    def labelled(cls, labels: Mapping[str, str]) -> Facts:
        """Those that the user's labels state. A date may be written as file names write it."""
        time = labels.get("acquired_at", "")
        if found := _NAMED_TIME.fullmatch(time):
            time = "{}-{}-{}T{}:{}:{}".format(*found.groups("00"))
        stated = {name: labels.get(name) for name in ("instrument", "channel")}
        return cls.model_validate(stated | {"acquired_at": time})

    def over(self, general: Facts) -> Facts:
        return general.model_copy(update=self.model_dump(exclude_none=True))


class Site(BaseModel):
    """One regular sub-lattice of a colour mosaic."""

    row: int
    column: int
    period: int
    facts: Facts


def site_names(letters: Any) -> dict[tuple[int, int], str]:
    """For a 2-D pattern of colour letters, in raster order: R, G1, G2, B for RGGB."""
    at = {(y, x): str(letter) for y, row in enumerate(letters) for x, letter in enumerate(row)}
    order = list(at.values())
    return {
        site: letter + (str(order[: i + 1].count(letter)) if order.count(letter) > 1 else "")
        for i, (site, letter) in enumerate(at.items())
    }


def in_metres(length: Any, unit: Any) -> float | None:
    number, metres = _number(length), _METRES.get(str(unit).lower())
    return abs(number) * metres if number and metres else None


def in_nanometres(length: Any, unit: Any) -> float | None:
    """Without a unit, a wavelength under 100 is in µm."""
    number = _number(length)
    metres = in_metres(number, unit or ("µm" if number and number < 100 else "nm"))
    return metres and round(metres * 1e9, 3)


class Image(BaseModel):
    """One array of a source.

    `pixels` has a shape and a dtype, and gives stored values for a tuple of slices. `dims` names
    its axes: `y` and `x`, and any of `series`, `t`, `z`, `c` or a name of the reader's own.
    `chunks` is the block that the file decodes at once; by default, one whole plane.
    """

    model_config = ConfigDict(extra="forbid")

    pixels: Any = Field(exclude=True)
    dims: tuple[str, ...]
    chunks: tuple[int, ...] | None = Field(None, exclude=True)
    threadsafe: bool = Field(False, exclude=True)
    facts: Facts = Facts()
    channels: list[Facts] = []  # along `c`, over `facts`
    mosaic: list[Site] = []
    seconds: list[Number] = []  # along `t`, since `facts.acquired_at`
    spacing: dict[str, Positive] = {}  # in metres, along `x`, `y` and `z`
    crs: str = ""  # as WKT
    transform: tuple[float, ...] | None = None  # to that system: rasterio's a, b, c, d, e and f
    bbox: tuple[float, ...] | None = None  # west, south, east and north, in degrees
    labels: dict[str, str] = {}
    origin: dict[str, int] = {}  # where this file's part starts, in a set of files
    alpha: tuple[str, int] | None = None  # the axis and index of the plane that masks the others
    masks: int | None = None  # this is no image but the mask of that one: zero is missing
    missing: list[float] = []  # further values of missing pixels, beside `facts.nodata`
    valid_range: tuple[Number, Number] = (None, None)  # values beyond it are missing too
    lossy: bool = False
    assumed: str = ""  # what the reader had to assume, as a sentence
    is_doubtful: bool = False  # that could well be wrong
    skip: str = ""  # why these are not sensor values
    named_axes: str = ""  # the user's `axes`, once they are applied

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, map(int, self.pixels.shape), strict=True))

    @property
    def nbytes(self) -> int:
        return math.prod(self.sizes.values()) * np.dtype(self.pixels.dtype).itemsize

    @property
    def native_chunks(self) -> dict[str, int]:
        if self.chunks:
            return dict(zip(self.dims, self.chunks, strict=True))
        leading = self.dims[: self.dims.index("y")]
        return {dim: 1 if dim in leading else size for dim, size in self.sizes.items()}

    def to_xarray(self) -> xr.DataArray:
        """The stored values, read only when and where they are used."""
        from xarray import DataArray

        from noisepipe.readers.backend import lazy_variable

        attributes = self.facts.model_dump(mode="json", exclude_none=True)
        return DataArray(lazy_variable(self.pixels, self.dims, self.threadsafe), attrs=attributes)

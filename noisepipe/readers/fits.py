"""FITS, through astropy. BZERO and BSCALE are applied, as every FITS reader does."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from noisepipe.common.dims import unique_dims
from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts, Image, Site, in_metres, site_names
from noisepipe.readers.lazy import Lazy, check_length

_NOT_LIGHT = re.compile(r"DQ|ERR|MASK|BPM|FLAGS?|WHT|WEIGHT|I?VAR(IANCE|_\w+)?|UNCERT\w*|CON|CTX")
_AXES = {"t": "TIME|UTC|MJD", "c": "WAVE|AWAV|FREQ|LAMBDA|RGB|BAND|STOKES|VELO|VRAD"}


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        length = file.seek(0, 2) if file.read(2) != b"\x1f\x8b" else None
        file.seek(0)
        with fits.open(file, memmap=False) as units:
            images = []
            for unit in units:
                if length is not None:
                    where = unit.fileinfo()
                    is_unpadded = length == where["datLoc"] + unit.size  # as some cameras write
                    check_length(length, 0 if is_unpadded else where["datLoc"] + where["datSpan"])
                is_image = unit.is_image and len(unit.shape) >= 2 and min(unit.shape) > 0
                if is_image and not _NOT_LIGHT.fullmatch(unit.name.upper()):
                    images.append(_image(unit, units[0].header))
            if length is not None:  # astropy only warns of a header that is cut or spoilt
                file.seek(where["datLoc"] + where["datSpan"])
                if file.read(80).strip(b"\0 \n"):
                    raise SourceError(
                        f"it is truncated or corrupt after extension {len(units) - 1}"
                    )
            yield images


def _image(unit: Any, primary: Any) -> Image:
    def stated(*keys: str) -> Any:
        for header, key in ((h, k) for k in keys for h in (unit.header, primary) if k in h):
            try:
                return header[key]
            except fits.VerifyError:
                continue
        return None

    shape = unit.shape
    dtype = unit.section[(slice(0, 1),) * len(shape)].dtype
    kinds = [str(stated(f"CTYPE{n}") or "").upper() for n in range(len(shape), 2, -1)]
    leading = [
        next((a for a, known in _AXES.items() if re.match(known, kind)), "frame") for kind in kinds
    ]
    day, clock = str(stated("DATE-OBS", "DATE-BEG") or ""), stated("TIME-OBS")
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", day):  # the form before 1999
        day = f"19{old[3]}-{old[2]}-{old[1]}"
    blank = unit.header.get("BLANK") if dtype.kind in "iu" else None
    # GAIN is often a camera's own setting. Beside a read noise, it is electrons for each count.
    electrons = Facts(
        gain=stated("EGAIN") or (stated("RDNOISE", "READNOIS") and stated("GAIN"))
    ).gain
    is_packed = isinstance(unit, fits.CompImageHDU)
    return Image(
        pixels=Lazy(shape, dtype, lambda box: unit.section[box]),
        dims=unique_dims([*leading, "y", "x"]),
        chunks=tuple(map(int, unit.tile_shape))
        if is_packed
        else (*[1] * (len(shape) - 1), shape[-1]),
        facts=Facts(
            channel=None if unit.name in ("PRIMARY", "COMPRESSED_IMAGE") else unit.name,
            instrument=stated("INSTRUME", "TELESCOP"),
            acquired_at=f"{day}T{clock}" if clock and "T" not in day else day,
            unit=stated("BUNIT"),
            exposure=stated("EXPTIME", "EXPOSURE"),
            gain=stated("GAIN", "EGAIN"),
            iso=stated("ISO", "ISOSPEED"),
            white_level=stated("SATURATE", "SATLEVEL"),
            nodata=None if blank is None else blank + unit.header.get("BZERO", 0),
            stated_a=1 / electrons if electrons else None,
        ).over(Facts(channel=stated("FILTER"))),
        spacing={dim: in_metres(stated(f"{dim.upper()}PIXSZ"), "µm") for dim in "xy"},
        mosaic=_mosaic(stated, shape[0]) if len(shape) == 2 else [],
        lossy=is_packed and _is_lossy(unit),
    )


def _mosaic(stated: Any, height: int) -> list[Site]:
    letters = str(stated("BAYERPAT") or "").strip().upper()
    if sorted(letters) != list("BGGR"):
        return []
    offsets = [-int(stated(key) or 0) for key in ("YBAYROFF", "XBAYROFF")]
    pattern = np.roll(np.reshape(list(letters), (2, 2)), offsets, (0, 1))
    names = site_names(pattern)
    if str(stated("ROWORDER")).upper() == "BOTTOM-UP":  # the pattern is given from the top
        names = dict(sorted((((height - 1 - y) % 2, x), name) for (y, x), name in names.items()))
    return [
        Site(row=y, column=x, period=2, facts=Facts(channel=name)) for (y, x), name in names.items()
    ]


def _is_lossy(unit: Any) -> bool:
    """fpack quantises floats, unless it is told not to."""
    columns = unit.compressed_data.dtype.names
    return "ZSCALE" in columns or bool(unit.compression_type == "HCOMPRESS_1" and unit.hcomp_scale)

"""The formats, and which one a file is. No format's library is imported until it is needed."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from math import prod
from pkgutil import resolve_name

import numpy as np

from noisepipe.common.errors import SourceError, UsageError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.readers import members
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.products import band_name

_HEAD = 1024
_MOST_PLANES = 10_000_000
_MOST_BYTES_AT_ONCE = 1 << 32
MOST_PIXELS = 200_000_000_000


@dataclass(frozen=True)
class Format:
    """`reader` is "module:function". A file has a format if it holds one of its `signatures`,
    each (offset, bytes), or else if its name ends in one of its lower-case `suffixes`."""

    name: str
    reader: str
    suffixes: tuple[str, ...] = ()
    signatures: tuple[tuple[int, bytes], ...] = ()
    install: str = ""  # what to install if the reader's import fails
    version: int = 1  # raise it when the reader's results change: its sources are then due again

    def matches(self, head: bytes) -> bool:
        return any(head.startswith(mark, offset) for offset, mark in self.signatures)


_TIFF_MARKS = tuple((0, mark) for mark in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))
_RAW_SUFFIXES = tuple(
    f".{suffix}"
    for suffix in "3fr arw cr2 cr3 crw dcr dng erf fff gpr iiq k25 kdc mdc mef mos mrw nef nrw orf "
    "pef raf rw2 rwl sr2 srf srw x3f".split()
)
_RAW_MARKS = ((0, b"FUJIFILMCCD"), (4, b"ftypcrx"), (0, b"IIRO"), (0, b"IIU\0"), (6, b"HEAPCCDR"))

_ZARR = Format("Zarr", "noisepipe.readers.zarr:read", version=2)
_ENVI = Format(
    "ENVI",
    "noisepipe.readers.gdal:read_envi",
    tuple(f".{s}" for s in members.ENVI_SUFFIXES),
    version=2,
)
_BY_SIZE = Format("headerless raw", "noisepipe.readers.raw:read_by_size")
_BUILT_IN = (
    Format(
        "TIFF",
        "noisepipe.readers.tiff.series:read",
        (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk", ".svs", ".ndpi", ".qptiff"),
        _TIFF_MARKS,
        version=2,
    ),
    Format("PNG", "noisepipe.readers.picture:read", (".png",), ((0, b"\x89PNG\r\n"),), version=2),
    Format(
        "JPEG",
        "noisepipe.readers.picture:read",
        (".jpg", ".jpeg"),
        ((0, b"\xff\xd8\xff"),),
        version=2,
    ),
    Format(
        "camera raw",
        "noisepipe.readers.raw:read",
        _RAW_SUFFIXES,
        _RAW_MARKS + _TIFF_MARKS,
        version=2,
    ),
    Format(
        "JPEG 2000",
        "noisepipe.readers.gdal:read_jpeg_2000",
        (".jp2", ".j2k", ".jpx"),
        ((4, b"jP  \r\n"), (0, b"\xff\x4f\xff\x51")),
        version=2,
    ),
    Format(
        "HDF5",
        "noisepipe.readers.hdf5:read",
        (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".ims", ".emd"),
        ((0, b"\x89HDF"), (512, b"\x89HDF")),
        "noisepipe[hdf5]",
        version=2,
    ),
    Format("classic NetCDF", "noisepipe.readers.netcdf3:read", (), ((0, b"CDF\1"), (0, b"CDF\2"))),
    Format(
        "CZI", "noisepipe.readers.czi:read", (".czi",), ((0, b"ZISRAWFILE"),), "noisepipe[czi]", 2
    ),
    Format(
        "ND2",
        "noisepipe.readers.nd2:read",
        (".nd2",),
        ((0, b"\xda\xce\xbe\x0a"), (4, b"jP  \r\n")),
        "noisepipe[nd2]",
        version=2,
    ),
    Format("LIF", "noisepipe.readers.lif:read", (".lif",), ((0, b"p\0\0\0"),), "noisepipe[lif]", 2),
    Format(
        "MRC",
        "noisepipe.readers.mrc:read",
        (".mrc", ".mrcs", ".mrc.gz", ".map.gz", ".mrc.bz2"),
        ((208, b"MAP "),),
        "noisepipe[mrc]",
        version=2,
    ),
    Format(
        "FITS",
        "noisepipe.readers.fits:read",
        (".fits", ".fit", ".fts", ".fz", ".fits.gz"),
        ((0, b"SIMPLE  ="),),
        "noisepipe[fits]",
        version=2,
    ),
    Format(
        "DigitalMicrograph",
        "noisepipe.readers.gatan:read",
        (".dm3", ".dm4"),
        install="noisepipe[dm]",
    ),
    _ENVI,
)


@cache
def formats() -> tuple[Format, ...]:
    """Other packages' formats come first, so that they can take over a built-in one."""
    return (*map(_plugged_in, entry_points(group="noisepipe.readers")), *_BUILT_IN)


def _plugged_in(point: EntryPoint) -> Format:
    where = f"the entry point {point.name} = {point.value!r} in the group {point.group}"
    try:
        found = point.load()
    except Exception as error:
        raise UsageError(f"{where} cannot be loaded: {explain(error)}") from error
    if not isinstance(found, Format):
        raise UsageError(f"{where} must name a Format, not a {type(found).__name__}")
    return found


def named_format(name: str) -> Format | None:
    lower = name.lower()
    return next((found for found in formats() if lower.endswith(found.suffixes)), None)


def version_of(source: Location, entry: Entry) -> tuple[members.Version, str]:
    """That of its files, and its reader's mark for the fingerprint. Nothing is opened, so a file
    whose name tells no format follows every reader."""
    named = _ZARR if entry.kind == "directory" else named_format(source.name)
    raised = sum(one.version - 1 for one in ([named] if named else formats()))
    return members.version(source, entry), f"-r{raised}" if raised else ""


def without_reader(fingerprint: str) -> str:
    return re.sub(r"-r\d+$", "", fingerprint)


def format_of(source: Location) -> Format | None:
    """By content, and by name among the formats that the content allows."""
    try:
        head = source.read(_HEAD)
    except (IsADirectoryError, FileNotFoundError):  # an object store has no folders
        if members.is_store(source):
            return _ZARR
        raise
    named = named_format(source.name)
    if named is _ENVI or not named:
        headers = (file.read(4) for file in members.envi_headers(source) if file.exists())
        if b"ENVI" in headers:
            return _ENVI
        if named:
            raise SourceError("its ENVI header (.hdr) is missing", "no_header", retry=True)
    if named and not head:
        raise SourceError("the file is empty")
    if named and (named.matches(head) or not named.signatures):
        return named
    named = named or (_BY_SIZE if source.name.lower().endswith(".raw") else None)
    return next((found for found in formats() if found.matches(head)), named)


@contextmanager
def open_source(
    source: str | os.PathLike[str] | Location, max_pixels: int = MOST_PIXELS
) -> Iterator[list[Image]]:
    """The images of a file or store. Their pixels can be read until the block ends."""
    location = source if isinstance(source, Location) else Location.of(source)
    found = format_of(location)
    if found is None:
        raise SourceError("it is in no format that noisepipe reads")
    with ExitStack() as stack:
        try:
            images: list[Image] = stack.enter_context(resolve_name(found.reader)(location))
        except ImportError as error:
            cure = f"pip install '{found.install}'" if found.install else str(error)
            message = f"the {found.name} reader is not installed: {cure}"
            raise SourceError(message, "missing_reader", retry=True) from error
        for image in images:
            if len(image.dims) != len(image.pixels.shape) or not {"y", "x"} <= set(image.dims):
                shape = tuple(image.pixels.shape)
                raise SourceError(f"the {found.name} reader names the axes of {shape} {image.dims}")
            _check_size(image, max_pixels)
        if images and (band := band_name(location.name, bool(images[0].crs))):
            images[0].facts = images[0].facts.over(Facts(channel=band))
        yield images


def _check_size(image: Image, max_pixels: int) -> None:
    sizes = image.sizes
    height, width = sizes.pop("y"), sizes.pop("x")
    at_once = prod(image.native_chunks.values()) * np.dtype(image.pixels.dtype).itemsize
    for amount, limit, what in (
        (height * width, max_pixels, "pixels in a plane (the setting max_pixels)"),
        (prod(sizes.values()), _MOST_PLANES, "planes"),
        (at_once, _MOST_BYTES_AT_ONCE, "bytes that must be decoded in one piece"),
    ):
        if amount > limit:
            raise SourceError(
                f"its header declares {height:,}×{width:,} pixels, and is too large: {amount:,} "
                f"is over the limit of {limit:,} {what}",
                "too_large",
            )

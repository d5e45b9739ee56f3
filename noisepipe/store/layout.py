"""How a copy is named, cut into chunks and described."""

import hashlib
import json
import re
from collections.abc import Sequence
from math import prod
from typing import Any

from noisepipe.common.errors import DamagedCopy
from noisepipe.common.location import Location
from noisepipe.readers.image import Image

METADATA = "zarr.json"
ATTRIBUTE = "noisepipe"
_SMALL_CHUNK = 1 << 20  # small planes share a chunk, up to this many pixels
_LARGE_CHUNK = 1 << 25  # and so do planes that the source decodes together
_LONG = 64  # planes
_GROUP = re.compile(r"images/[0-9a-f]{2}/[\w-]+(?P<axes>\+[0-9a-f]+)?\.zarr")
_CHUNK = re.compile(r"c(\.[0-9]+)+")


def copy_name(source: str, fingerprint: str, side: int, axes: str | None = None) -> str:
    """Relative to the workspace. Equal names hold equal bytes, so runs that overlap agree."""
    digest = hashlib.sha256(f"{source}\0{fingerprint}\0{side}".encode()).hexdigest()
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", source.rpartition("/")[2])[:60].strip("-")
    return f"images/{digest[:2]}/{stem}-{digest[2:22]}{_mark(axes)}.zarr"


def is_copy_name(name: str) -> bool:
    return bool(_GROUP.fullmatch(name))


def holds_axes(name: str, axes: str | None) -> bool:
    """Whether the copy of this name was made with these axes of the user's, or with none."""
    found = _GROUP.fullmatch(name)
    return found is not None and (found["axes"] or "") == _mark(axes)


def _mark(axes: str | None) -> str:
    return f"+{hashlib.sha256(axes.encode()).hexdigest()[:8]}" if axes else ""


def array_name(index: int) -> str:
    return f"image_{index}" if index else "image"


def chunk_key(index: Sequence[int]) -> str:
    return ".".join(["c", *map(str, index)])


def chunk_index(key: str) -> tuple[int, ...]:
    """Empty for a file that is no chunk."""
    return tuple(map(int, key.split(".")[1:])) if _CHUNK.fullmatch(key) else ()


def is_one_piece(image: Image) -> bool:
    """A long stack that can only be decoded whole."""
    sizes = image.sizes
    planes = prod(size for dim, size in sizes.items() if dim not in ("y", "x"))
    return planes > _LONG and image.native_chunks == sizes


def chunk_sizes(image: Image, side: int) -> dict[str, int]:
    """About side² pixels, in a shape that the source gives without decoding anything twice."""
    sizes, native = image.sizes, image.native_chunks
    height, width = sizes["y"], sizes["x"]
    if height * width > side * side:
        if native["x"] >= width and native["y"] < height:  # strips
            height = min(height, max(side * side // width, min(side, 128)))
        else:
            height, width = min(height, side), min(width, side)
    chunks = {"y": max(height, 1), "x": max(width, 1)}
    pixels = chunks["y"] * chunks["x"]
    if is_one_piece(image):  # it is decoded once and kept, so any chunks will do
        native = dict.fromkeys(sizes, 1)
    for dim in reversed(sizes):
        if dim not in chunks:
            together = min(native[dim], max(_LARGE_CHUNK // pixels, 1))
            wanted = together * max(min(_SMALL_CHUNK, side * side) // (pixels * together), 1)
            chunks[dim] = max(min(sizes[dim], wanted), 1)
            pixels *= chunks[dim]
    return {dim: chunks[dim] for dim in sizes}


def described_arrays(group: Location) -> dict[str, Any]:
    """The metadata of a finished copy's arrays, from one read."""
    try:
        return json.loads((group / METADATA).read())["consolidated_metadata"]["metadata"]
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError) as error:
        raise DamagedCopy(f"its copy {group} is damaged or missing", retry=True) from error

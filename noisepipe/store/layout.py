"""How a copy is named, cut into chunks and described."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from noisepipe.readers.image import Image

METADATA = "zarr.json"
ATTRIBUTE = "noisepipe"
BLOSC_BLOCK = 1 << 19  # bytes. Blosc's own choice, 32 kB, is 1.5 times slower and 4% larger
_SMALL_CHUNK = 1 << 20  # small planes share a chunk, up to this many pixels
_LARGE_CHUNK = 1 << 25  # and so do planes that the source decodes together


def group_name(source: str, fingerprint: str, side: int) -> str:
    """Relative to the workspace. Equal names hold equal bytes, so runs that overlap agree."""
    digest = hashlib.sha256(f"{source}\0{fingerprint}\0{side}".encode()).hexdigest()
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", source.rpartition("/")[2])[:60].strip("-")
    return f"images/{digest[:2]}/{stem}-{digest[2:22]}.zarr"


def array_name(index: int) -> str:
    return f"image_{index}" if index else "image"


def chunk_key(index: Sequence[int]) -> str:
    return ".".join(["c", *map(str, index)])  # dots: no folder for each row of chunks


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
    for dim in reversed(sizes):
        if dim not in chunks:
            together = min(native[dim], max(_LARGE_CHUNK // pixels, 1))
            wanted = together * max(min(_SMALL_CHUNK, side * side) // (pixels * together), 1)
            chunks[dim] = max(min(sizes[dim], wanted), 1)
            pixels *= chunks[dim]
    return {dim: chunks[dim] for dim in sizes}


def array_metadata(image: Image, dims: Sequence[str], chunks: Sequence[int]) -> dict[str, Any]:
    dtype = np.dtype(image.pixels.dtype)
    blosc = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": BLOSC_BLOCK}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(image.sizes.values()),
        "data_type": dtype.name,
        "dimension_names": list(dims),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": False if dtype.kind == "b" else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": blosc | {"typesize": dtype.itemsize}},
        ],
        # Not _FillValue or scale_factor: xarray would apply them and change the stored values.
        "attributes": image.facts.model_dump(mode="json", exclude_none=True)
        | {ATTRIBUTE: image.model_dump(mode="json", exclude_defaults=True)},
    }


def group_metadata(
    source: str, fingerprint: str, images: Sequence[Image], side: int
) -> dict[str, Any]:
    """With every array's metadata in it, so that one read opens the group."""
    arrays = {}
    taken: dict[str, int] = {}
    for index, image in enumerate(images):
        # In one xarray Dataset, a dimension has one size.
        dims = [
            dim if taken.setdefault(dim, size) == size else f"{dim}_{index}"
            for dim, size in image.sizes.items()
        ]
        chunks = list(chunk_sizes(image, side).values())
        arrays[array_name(index)] = array_metadata(image, dims, chunks)
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"source": source, "fingerprint": fingerprint},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }

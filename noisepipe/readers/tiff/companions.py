"""An OME-TIFF image that lies in several files."""

from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import tifffile

from noisepipe.common.location import Location

MALFORMED = (AttributeError, LookupError, TypeError, ValueError, ElementTree.ParseError)


def adopt_companion(tiff: Any, source: Location) -> None:
    """A member of an OME set may hold pixels alone, and name the file that describes them."""
    if tiff.is_ome and "BinaryOnly" in tiff.ome_metadata:
        with suppress(FileNotFoundError, *MALFORMED):
            root = _description(tiff.ome_metadata, source)
            tiff._omexml = ElementTree.tostring(root, encoding="unicode")


def first_planes(source: Location) -> dict[str, dict[str, int]]:
    """For each file that the header names, the index of its first plane along each axis."""
    starts: dict[str, dict[str, int]] = {}
    images = _description(_comment(source), source).iterfind("{*}Image")
    for series, image in enumerate(images):
        for planes in image.iterfind("{*}Pixels/{*}TiffData"):
            if (file := planes.find("{*}UUID[@FileName]")) is not None:
                at = {"series": series} | {
                    d: int(planes.get(f"First{d.upper()}", 0)) for d in "tzc"
                }
                name = file.get("FileName").rpartition("/")[2]
                starts[name] = {dim: min(i, starts.get(name, at)[dim]) for dim, i in at.items()}
    return starts


def _comment(source: Location) -> str | bytes:
    with source.open() as file:
        return tifffile.tiffcomment(file) or ""


def _description(own: str | bytes, source: Location) -> Any:
    root: Any = ElementTree.fromstring(own)
    if (pointer := root.find("{*}BinaryOnly")) is None:
        return root
    companion = source.parent / pointer.attrib["MetadataFile"].rpartition("/")[2]
    is_tiff = companion.name.lower().endswith((".tif", ".tiff", ".btf", ".tf8"))
    described = ElementTree.fromstring(_comment(companion) if is_tiff else companion.read())
    described.set("UUID", root.attrib["UUID"])
    return described

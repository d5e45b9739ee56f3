"""Zarr, and OME-Zarr 0.4 and 0.5 with its plates. It is read in place."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import zarr

from noisepipe.common.dims import unique_dims
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts, Image, in_metres
from noisepipe.readers.variables import Variable, images_of

_NOT_IMAGES = ("labels", "OME", "tables")
_BEFORE_AXES = ("t", "c", "z", "y", "x")  # OME-Zarr before 0.3 always has these five


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    url, options = source.for_fsspec()
    root = zarr.open(url if options else Path(url), mode="r", storage_options=options)
    if isinstance(root, zarr.Array):
        yield images_of([_variable(source.name.removesuffix(".zarr"), root)], {})
    else:
        yield list(_group_images(root, {}, dict(root.attrs)))


def _group_images(group: Any, labels: dict[str, str], general: dict[str, Any]) -> Iterator[Image]:
    stated = group.attrs.get("ome") or dict(group.attrs)  # 0.5 moved everything under "ome"
    if "image-label" in stated:
        return
    if isinstance(stated.get("multiscales"), list):
        yield _ome_image(group, stated, labels)
    elif "plate" in stated:
        for well in stated["plate"]["wells"]:
            yield from _group_images(
                group[well["path"]], {"well": well["path"].replace("/", "")}, general
            )
    elif "well" in stated:
        for field in stated["well"]["images"]:
            yield from _group_images(
                group[field["path"]], labels | {"field": field["path"]}, general
            )
    else:
        members = sorted(group.members(), key=lambda member: (len(member[0]), member[0]))
        arrays = [_variable(item.path, item) for _, item in members if isinstance(item, zarr.Array)]
        yield from images_of(arrays, general)
        for name, item in members:
            if isinstance(item, zarr.Group) and name not in _NOT_IMAGES:
                yield from _group_images(item, labels, general)


def _variable(name: str, array: Any) -> Variable:
    attributes = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and array.metadata.fill_value is not None:
        attributes.setdefault("_FillValue", array.metadata.fill_value)  # xarray's way in Zarr 2
    dims = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    return Variable(name, array, dims or [None] * array.ndim, attributes, array.chunks)


def _ome_image(group: Any, stated: dict[str, Any], labels: dict[str, str]) -> Image:
    pyramid = stated["multiscales"][0]
    array = group[pyramid["datasets"][0]["path"]]
    axes = [
        {"name": axis} if isinstance(axis, str) else axis
        for axis in pyramid.get("axes", _BEFORE_AXES)
    ]
    dims = [
        {"time": "t", "channel": "c"}.get(axis.get("type", ""), axis["name"].lower())
        for axis in axes
    ]
    if not {"y", "x"} <= set(dims):  # the specification puts space last
        dims[-2:] = "y", "x"
    channels = stated.get("omero", {}).get("channels", [])
    return Image(
        pixels=array,
        dims=unique_dims(dims),
        chunks=array.chunks,
        threadsafe=True,
        channels=[Facts(channel=channel.get("label")) for channel in channels],
        labels=labels,
        spacing=_spacing(pyramid, axes, dims),
    )


def _spacing(pyramid: dict[str, Any], axes: list[Any], dims: list[str]) -> dict[str, float | None]:
    """The first level's scale, times that of the whole pyramid."""
    steps = [
        s
        for of in (pyramid["datasets"][0], pyramid)
        for s in of.get("coordinateTransformations", [])
    ]
    scales = [step["scale"] for step in steps if "scale" in step]
    sizes = map(prod, zip(*scales, strict=False))
    return {
        d: in_metres(size, axis.get("unit"))
        for d, axis, size in zip(dims, axes, sizes, strict=False)
    }

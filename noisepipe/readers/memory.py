"""NumPy, Dask and xarray arrays as images, by the rules for NetCDF's variables."""

import re
from typing import Any

import numpy as np

from noisepipe.common.errors import UsageError
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.variables import Variable, images_of

_ONLY = "image"  # stands for a lone array's name, which might read as that of a mask


def images_in(given: Any) -> list[Image]:
    if hasattr(given, "data_vars"):
        variables = [_variable(str(name), array) for name, array in given.variables.items()]
        if images := images_of(variables, given.attrs):
            return [
                _labelled(image, given[image.facts.channel], image.facts.channel)
                for image in images
            ]
        raise UsageError(f"the Dataset has no image among {', '.join(map(str, given.data_vars))}")
    if not hasattr(given, "dims") and not hasattr(given, "dask"):
        given = np.asanyarray(given)
    if given.dtype.kind not in "biuf":
        raise UsageError(f"an image holds real numbers, not {given.dtype}")
    coordinates = [
        _variable(str(name), array.variable)
        for name, array in getattr(given, "coords", {}).items()
        if array.ndim < 2
    ]
    images = images_of([_variable(_ONLY, given), *coordinates], getattr(given, "attrs", {}))
    if not images:
        raise UsageError(f"an array of shape {given.shape} has no two axes that could be y and x")
    return [_labelled(images[0], given, given.name if hasattr(given, "dims") else None)]


def _variable(name: str, array: Any) -> Variable:
    attributes = dict(getattr(array, "attrs", {}))
    names = map(str, getattr(array, "dims", [""] * array.ndim))
    dims = [None if re.fullmatch(r"(dim_\d+)?", dim) else dim for dim in names]
    if array.dtype.kind == "M":
        array = np.asarray(array).astype("datetime64[us]").astype(np.int64)
        attributes["units"] = "microseconds since 1970-01-01"
    elif array.dtype.kind == "b":
        array = array.astype(np.uint8)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.promote_types(array.dtype, np.float32)), np.nan)
    return Variable(name, array, dims, attributes)


def _labelled(image: Image, array: Any, name: object) -> Image:
    """With the array's name, and the names that a coordinate gives its channels."""
    names = [f"{name}[{i}]" if name else None for i in range(len(image.channels))]
    if "c" in image.dims and hasattr(array, "dims"):
        stated = array[array.dims[image.dims.index("c")]].values
        names = stated.tolist() if stated.dtype.kind in "OSUT" else names
    channels = [
        facts.model_copy(update={"channel": Facts(channel=own).channel})
        for facts, own in zip(image.channels, names, strict=False)
    ]
    facts = image.facts.model_copy(update={"channel": Facts(channel=name).channel})
    return image.model_copy(update={"facts": facts, "channels": channels})

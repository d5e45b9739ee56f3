"""A source's images as an xarray Dataset: its variables, coordinates and attributes."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.readers.image import Facts, Image
from noisepipe.store.layout import ATTRIBUTE, array_name, chunk_sizes

_MAPPING = "spatial_ref"


class Variable(NamedTuple):
    """All that many sources have in common."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    chunks: tuple[int, ...]
    values: tuple[Any, ...] | None = None  # None where each source writes its own


class Dataset(NamedTuple):
    variables: tuple[Variable, ...]
    attributes: dict[str, dict[str, Any]]  # by variable
    coordinates: dict[str, Array]  # those that are the source's own


class _Axis(NamedTuple):
    values: tuple[Any, ...]
    attributes: dict[str, Any]
    is_own: bool = False  # other sources of this shape will have other values


def dataset_of(images: Sequence[Image], side: int) -> Dataset:
    variables: list[Variable] = []
    attributes: dict[str, dict[str, Any]] = {}
    own: dict[str, Array] = {}
    taken: dict[str, tuple[int, _Axis | None]] = {}
    for number, image in enumerate(images):
        axes, dims = _axes(image), []
        for dim, size in image.sizes.items():
            # In one Dataset a dimension has one size, and one coordinate. A mask has its image's.
            axis, first = axes.get(dim), taken.get(dim)
            is_shared = first == (size, axis) or (image.masks == 0 and first and first[0] == size)
            name = f"{dim}_{number}" if first and not is_shared else dim
            dims.append(name)
            if axis and name not in taken:
                dtype = "object" if isinstance(axis.values[0], str) else "float64"
                values = None if axis.is_own else axis.values
                variables.append(Variable(name, (name,), (size,), dtype, (size,), values))
                attributes[name] = axis.attributes
                own |= {name: np.array(axis.values)} if axis.is_own else {}
            taken.setdefault(name, (size, axis))
        name, chunks = array_name(number), tuple(chunk_sizes(image, side).values())
        shape, dtype = tuple(image.sizes.values()), np.dtype(image.pixels.dtype).name
        variables.append(Variable(name, tuple(dims), shape, dtype, chunks))
        # Not _FillValue or scale_factor: xarray would apply them and change the stored values.
        attributes[name] = image.facts.model_dump(mode="json", exclude_none=True)
        attributes[name][ATTRIBUTE] = image.model_dump(mode="json", exclude_defaults=True)
        suffix = name.removeprefix(array_name(0))
        scalars = {key + suffix: stated for key, stated in _scalars(image, axes).items()}
        variables += (Variable(scalar, (), (), "int64", (), (0,)) for scalar in scalars)
        attributes |= scalars
        if scalars:
            attributes[name]["coordinates"] = " ".join(scalars)
        if _MAPPING + suffix in scalars:
            attributes[name]["grid_mapping"] = _MAPPING + suffix
    return Dataset(tuple(variables), attributes, own)


def _axes(image: Image) -> dict[str, _Axis]:
    sizes = image.sizes
    axes = {
        dim: _Axis(_evenly(0, step * 1e6, sizes[dim]), {"units": "um"})
        for dim, step in image.spacing.items()
        if step and dim in sizes and not image.transform
    }
    if image.transform and not (image.transform[1] or image.transform[3]):  # north is up
        across, _, left, _, down, top = image.transform
        for dim, edge, step in (("x", left, across), ("y", top, down)):
            axes[dim] = _Axis(
                _evenly(edge + step / 2, step, sizes[dim]), {"axis": dim.upper()}, True
            )
    if "c" in sizes:
        stated = image.channels or [image.facts if sizes["c"] == 1 else Facts()]
        names = dict(enumerate(facts.channel for facts in stated[: sizes["c"]]))
        if any(names.values()):
            axes["c"] = _Axis(tuple(names.get(i) or str(i) for i in range(sizes["c"])), {})
    seconds = tuple(image.seconds[: sizes.get("t", 0)])
    if (
        seconds
        and len(seconds) == sizes["t"]
        and all(s is not None and abs(s) < 1e9 for s in seconds)
    ):
        start = image.facts.acquired_at
        axes["t"] = _Axis(seconds, _since(start) if start else {"units": "s"}, True)
    return axes


def _scalars(image: Image, axes: dict[str, _Axis]) -> dict[str, dict[str, str]]:
    """Coordinates of the value 0, whose attributes say all."""
    start = None if "t" in axes or "time" in image.dims else image.facts.acquired_at
    found = {_MAPPING: _grid_mapping(image), "time": _since(start) if start else {}}
    return {name: attributes for name, attributes in found.items() if attributes}


def _since(start: datetime) -> dict[str, str]:
    return {"units": f"seconds since {start:%Y-%m-%d %H:%M:%S.%f}"}


def _evenly(first: float, step: float, count: int) -> tuple[float, ...]:
    return tuple((first + step * np.arange(count)).tolist())


def _grid_mapping(image: Image) -> dict[str, str]:
    """As CF and GDAL name them."""
    stated = dict.fromkeys(("crs_wkt", "spatial_ref"), image.crs) if image.crs else {}
    if image.transform:
        stated["GeoTransform"] = " ".join(repr(image.transform[i]) for i in (2, 0, 1, 5, 3, 4))
    return stated

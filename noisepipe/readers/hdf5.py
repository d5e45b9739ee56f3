"""NetCDF-4 and HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import h5py

from noisepipe.common.location import Location
from noisepipe.readers.image import Image
from noisepipe.readers.layouts import bigdataviewer, imaris, velox
from noisepipe.readers.layouts.cubes import described, known_axes
from noisepipe.readers.variables import Variable, images_of


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with source.open() as file, h5py.File(file, "r") as root:
        layouts = (layout.images(root) for layout in (imaris, bigdataviewer, velox))
        if images := next(filter(None, layouts), None):
            yield images
            return
        variables: list[Variable] = []

        def visit(name: str, item: Any) -> None:
            # Data in other files would escape the fingerprint.
            if (
                isinstance(item, h5py.Dataset)
                and item.shape is not None
                and not (item.external or item.is_virtual)
            ):
                variables.append(Variable(name, item, _dims(item), _attributes(item), item.chunks))

        root.visititems(visit)
        cubes = [
            variable._replace(dims=axes)
            for variable in variables
            if (axes := known_axes(variable.name, variable.array.shape))
        ]
        lists = [variable for variable in variables if len(variable.array.shape) < 2]
        general = _attributes(root)
        images = images_of([*cubes, *lists] if cubes else variables, general)
        yield [described(image, general) for image in images] if cubes else images


def _dims(dataset: Any) -> list[str | None]:
    names = [dim.label or (dim[0].name if len(dim) else "") for dim in dataset.dims]
    return [None if "phony_dim" in name else name.rpartition("/")[2] or None for name in names]


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # a type that h5py cannot read
            found[key] = item.attrs[key]
    return found

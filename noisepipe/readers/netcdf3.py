"""Classic NetCDF, through SciPy."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from scipy.io import netcdf_file

from noisepipe.common.location import Location
from noisepipe.readers.image import Image
from noisepipe.readers.local import local_path
from noisepipe.readers.variables import Variable, images_of


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with local_path(source) as path, warnings.catch_warnings():
        # The images outlive the file; the map closes when the last of them goes.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with netcdf_file(path, mmap=True) as file:
            variables = [
                Variable(name, found.data, found.dimensions, found._attributes)
                for name, found in file.variables.items()
            ]
            yield images_of(variables, file._attributes)

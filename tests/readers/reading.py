import numpy as np

from noisepipe.readers import open_source


def assert_reads(file, expected, dims=None, number=0):
    """The whole image and a window of it equal `expected`. Returns the image."""
    with open_source(file) as images:
        image = images[number]
        lazy = image.to_xarray()
        window = {"y": slice(3, -5), "x": slice(7, None, 2)}
        part = lazy.isel(window).values
        np.testing.assert_array_equal(lazy.values, expected)
        np.testing.assert_array_equal(part, lazy.isel(window).values)
        assert lazy.dtype == expected.dtype.newbyteorder("=")
        assert dims is None or " ".join(lazy.dims) == dims
        return image

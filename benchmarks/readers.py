"""Reading through the reader interface, against the bare library."""

import zipfile
from functools import partial

import numpy as np
import rasterio
import tifffile

from benchmarks.harness import Figure, best_times, plane
from noisepipe.readers import open_source


def ours(file):
    with open_source(file) as images:
        return images[0].to_xarray().values


def with_rasterio(file):
    with rasterio.open(file) as opened:
        return opened.read()


def figures(folder):
    pixels = plane(4096, 4096)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 52e5)}
    layout = {"count": 1, "height": 4096, "width": 4096, "dtype": "uint16", **place}
    for name, driver, options in (
        ("a.tif", "GTiff", {"tiled": True, "compress": "deflate"}),
        ("a.jp2", "JP2OpenJPEG", {"REVERSIBLE": "YES", "QUALITY": 100}),
    ):
        with rasterio.open(folder / name, "w", driver, **layout, **options) as file:
            file.write(pixels, 1)
    stack = pixels.reshape(2, 8, 1024, 1024)
    tifffile.imwrite(folder / "a.ome.tif", stack, metadata={"axes": "CZYX"})
    tifffile.imwrite(folder / "b.ome.tif", pixels, tile=(256, 256), compression="zlib")
    one_thread = partial(tifffile.imread, maxworkers=1)
    for label, name, bare in (
        ("tiled GeoTIFF", "a.tif", with_rasterio),
        ("JPEG 2000", "a.jp2", with_rasterio),
        ("OME-TIFF stack", "a.ome.tif", one_thread),
        ("tiled OME-TIFF", "b.ome.tif", one_thread),
    ):
        calls = [partial(read, folder / name) for read in (ours, bare)]
        np.testing.assert_array_equal(*(call() for call in calls))
        times = best_times(*calls, repeats=3)
        yield Figure(f"reading: {label}, against the bare library", *times, "ms", at_most=1.3)

    band = "S2A.SAFE/GRANULE/L1C/IMG_DATA/T32TNM_B04.jp2"
    (folder / band).parent.mkdir(parents=True)
    (folder / "a.jp2").rename(folder / band)
    for label, how in (("stored", zipfile.ZIP_STORED), ("deflated", zipfile.ZIP_DEFLATED)):
        with zipfile.ZipFile(file := folder / f"{label}.zip", "w", how) as product:
            product.write(folder / band, band)

        def zipped(file=file):
            file.touch()  # so that nothing unpacked is kept from the last turn
            return ours(f"{file}!/{band}")

        np.testing.assert_array_equal(zipped()[0], pixels)
        times = best_times(zipped, partial(ours, folder / band), repeats=2)
        name = f"reading: a Sentinel-2 band, {label} in a zip, against unpacked"
        yield Figure(name, *times, "ms", at_most=1.5)

"""Public files, against each format's usual reader."""

import csv
import re
from math import prod

import h5py
import liffile
import mrcfile
import nd2
import numpy as np
import pytest
import rasterio
import rawpy
import tifffile
from astropy.io import fits
from PIL import Image
from pylibCZIrw import czi
from support import rows, run, stored


def usual_arrays(library, file):
    match library:
        case "rasterio":
            with rasterio.open(file) as opened:
                return [opened.read()]
        case "rawpy":
            with rawpy.imread(str(file)) as raw:
                pixels = raw.raw_image_visible.copy()
            return [pixels[..., :3] if pixels.ndim == 3 else pixels]
        case "pylibCZIrw":
            with czi.open_czi(str(file)) as opened:
                sizes = [opened.total_bounding_box[key][1] for key in "TZC"]
                planes = (dict(zip("TZC", index, strict=True)) for index in np.ndindex(*sizes))
                return [np.array([opened.read(plane=plane) for plane in planes])]
        case "liffile":
            with liffile.LifFile(file) as opened:
                return [image.asarray() for image in opened.images]
        case "netCDF4":
            with h5py.File(file) as opened:
                return [opened["LST"][:]]
    plain = {
        "tifffile": tifffile.imread,
        "pillow": Image.open,
        "astropy": fits.getdata,
        "nd2": nd2.imread,
        "mrcfile": mrcfile.read,
    }
    return [np.array(plain[library](file))]


@pytest.mark.filterwarnings("ignore")
def test_every_copy_equals_the_usual_readers_array(shared, out):
    data = shared / "data"
    assert run(data / "formats", out, workers=2).ok
    with open(data / "SOURCES.tsv") as table:
        listed = {row["path"]: row["as_read"] for row in csv.DictReader(table, delimiter="\t")}
    catalog = rows(out)
    for path, as_read in listed.items():
        if not path.startswith("formats/") or as_read == "text sidecar":
            continue
        found = [row for row in catalog if path.startswith(f"formats/{row['path']}")]
        assert len({row["plane"] for row in found}) == len(found) > 0, path
        pixels = sum(row["height"] * row["width"] for row in found)
        if as_read.startswith("zarr"):
            assert pixels == prod(map(int, re.findall(r"\d+", as_read.partition(")")[0])))
            continue
        expected = usual_arrays(as_read.partition(":")[0], data / path)
        copies = stored(out, found[0])
        assert pixels == sum(array.size for array in expected), path
        for name, array in zip(sorted(copies), expected, strict=True):
            assert copies[name].dtype == array.dtype.newbyteorder("="), path
            np.testing.assert_array_equal(copies[name].values.ravel(), array.ravel(), path)

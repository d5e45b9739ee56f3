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


@pytest.mark.filterwarnings("ignore")
def test_the_reported_files(shared, out):
    axes = {"plain_interleaved.tif": "t,c:2,y,x"}
    assert run(shared / "data" / "reported", out, workers=2, axes=axes, every=2).ok
    catalog = rows(out)

    def column(file, name):
        return [row[name] for row in catalog if file in row["path"]]

    counts = {"S2A_": 13, "LC09_": 11, "ndtiff": 4, "imaris": 4, "bdv": 3, "velox": 15, "neon": 106}
    counts |= {"prisma": 66, "scanimage": 8, "08_carbon": 1, "NikonTIF": 3, "stale": 1, "t_from": 1}
    assert {file: sum(map(bool, column(file, "width"))) for file in counts} == counts
    assert set(column("S2A_", "instrument") + column("LC09_", "instrument")) == {
        "Sentinel-2A",
        "LANDSAT_9",
    }
    for file in ("imod_unsigned", "viirs", "valid_min", "fill_and_missing"):
        assert column(file, "sigma") == [pytest.approx(10, 0.04)], file
    assert column("imaris", "a")[:2] == pytest.approx([2, 20], 0.1)
    assert column("interleaved", "a")[:2] == pytest.approx([2, 20], 0.1)
    assert column("OR_ABI", "wavelength") == [470, 865]
    assert column("FRC_", "gain") == [110, 110]
    assert (column("micasense", "channel"), column("micasense", "black_level")) == (
        ["Blue"],
        [4800],
    )
    assert column("metaxpress", "exposure") == [0.015, None]
    assert column("zeiss", "sigma")[0]
    assert column("profile_lrl", "stated_a")[0] == pytest.approx(4.035)
    assert column("sbit12", "white_level") == [65520]

"""A Sentinel-2 product of real size, in JPEG 2000."""

from functools import partial

import numpy as np
import rasterio

from benchmarks.harness import Figure, baseline, best_costs, plane, run_cost

BANDS = {10980: "02 03 04 08", 5490: "05 06 07 8A 11 12", 1830: "01 09 10"}  # by side
PRODUCT = "S2B_MSIL1C_20230704T101559_N0509_R065_T32TNM_20230704T122738.SAFE"
_ENCODING = {"REVERSIBLE": "YES", "QUALITY": 100, "BLOCKXSIZE": 1024, "BLOCKYSIZE": 1024}


def write_product(folder):
    """Returns the folder of its bands."""
    bands = folder / PRODUCT / "GRANULE/L1C_T32TNM_A033033_20230704T102025/IMG_DATA"
    bands.mkdir(parents=True)
    for side, names in BANDS.items():
        step = 109_800 // side
        place = {"crs": "EPSG:32632", "transform": rasterio.Affine(step, 0, 6e5, 0, -step, 52e5)}
        for seed, name in enumerate(names.split()):
            pixels = np.tile(plane(3072, 3072, seed), (4, 4))[:side, :side]
            file = bands / f"T32TNM_20230704T101559_B{name}.jp2"
            layout = (side, side, 1)
            with rasterio.open(
                file, "w", "JP2OpenJPEG", *layout, dtype="uint16", **place, **_ENCODING
            ) as band:
                band.write(pixels, 1)
    return bands


def figures(folder):
    bands = write_product(folder)
    ours, decoding = best_costs(
        partial(run_cost, folder / PRODUCT, folder / "out", "--no-store"),
        partial(baseline, "decode", bands),
    )
    name = "a 13-band Sentinel-2 product, `--no-store`, against only decoding"
    yield Figure(name, ours.seconds, decoding.seconds, "s", at_most=1.2)
    yield Figure("its memory, against the limit", ours.megabytes, 2000, "MB", at_most=1)

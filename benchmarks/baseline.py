"""What a user would write instead, and the limits that decoding and storing set.

python benchmarks/baseline.py estimate|decode|store FOLDER [OUT]
"""

import sys
from multiprocessing import Pool
from pathlib import Path

import tifffile


def estimate(file):
    from skimage.restoration import estimate_sigma

    pixels = tifffile.imread(file)
    return [estimate_sigma(plane) for plane in pixels.reshape(-1, *pixels.shape[-2:])]


def decode(file):
    if file.suffix == ".jp2":
        import rasterio

        with rasterio.open(file) as band:
            return band.read().shape
    return tifffile.imread(file).shape


def store(file):
    from numcodecs import blosc

    blosc.use_threads = False
    encoded = blosc.compress(tifffile.imread(file), b"zstd", 1, blosc.SHUFFLE, 1 << 19)
    return Path(sys.argv[3], file.name).write_bytes(encoded)


if __name__ == "__main__":
    with Pool(2) as pool:
        pool.map(globals()[sys.argv[1]], sorted(Path(sys.argv[2]).glob("*.*")))

"""A small simulated archive in real formats, and its true noise."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import tifffile
from PIL import Image
from scipy import ndimage

from noisepipe.arrays.simulation import add_noise
from noisepipe.common.result import Array


class Truth(NamedTuple):
    a: float
    b: float


def scene(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """From 0 to 1: shaded regions with sharp edges, and a patch of fine texture."""

    def field(blur: float) -> Array:
        values = ndimage.gaussian_filter(rng.normal(size=shape), blur, mode="wrap")
        return (values - values.min()) / np.ptp(values)

    regions = np.round(field(40) * 6) / 6
    texture = (field(30) > 0.7) * (field(1.2) - 0.5)
    return np.clip(0.03 + 0.8 * regions + 0.15 * field(60) + 0.15 * texture, 0, 1)


def write_archive(folder: Path) -> dict[str, Truth]:
    """Returns the truth for each file, by its path within the folder."""
    rng = np.random.default_rng(0)
    truth = {}

    def exposed(name: str, planes: int, peak: float, a: float, read: float, black: float) -> Array:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        b = read**2 - a * black
        truth[name] = Truth(a, b + 1 / 12)
        clean = np.array([scene((640, 768), rng) for _ in range(planes)]) * peak + black
        return add_noise(clean, a, b, black, rng).round().astype(np.uint16)

    name = "satellite/scene.tif"
    bands = exposed(name, 2, peak=9000, a=0.8, read=12, black=1000)
    bands[:, np.tri(640, 768, -400, bool)] = 0
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 52e5)}
    layout = {"count": 2, "height": 640, "width": 768, "dtype": "uint16", "tiled": True}
    with rasterio.open(folder / name, "w", "GTiff", nodata=0, **place, **layout) as file:
        file.write(bands)
        file.descriptions = ("red", "nir")

    name = "microscope/cells.ome.tif"
    stack = exposed(name, 2, peak=1500, a=2.2, read=3.5, black=100)
    described = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(folder / name, stack, metadata=described)

    name = "camera/frame.png"
    Image.fromarray(exposed(name, 1, peak=3500, a=0.5, read=2, black=0)[0]).save(folder / name)

    name = "camera/raw.dng"
    write_dng(folder / name, exposed(name, 1, peak=12000, a=4, read=6, black=512)[0], 512, 16383)
    return truth


def write_dng(file: Path, mosaic: Array, black: Any, white: int, *more_tags: Any) -> None:
    """An RGGB mosaic, unless `more_tags` give another pattern."""
    black = np.atleast_1d(black).tolist()
    tags = [
        (271, "s", 0, "noisepipe"),  # Make
        (272, "s", 0, "Simulator"),  # Model
        (33421, "H", 2, (2, 2)),  # CFARepeatPatternDim
        (33422, "B", 4, (0, 1, 1, 2)),  # CFAPattern
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50713, "H", 2, (2, 2) if black[1:] else (1, 1)),  # BlackLevelRepeatDim
        (50714, "I", len(black), black),  # BlackLevel
        (50717, "I", 1, white),  # WhiteLevel
        *more_tags,
    ]
    unique: Any = list({tag[0]: (*tag, True) for tag in tags}.values())
    tifffile.imwrite(file, mosaic, photometric="cfa", extratags=unique, metadata=None)

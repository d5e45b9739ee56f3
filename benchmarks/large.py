"""One plane far larger than a chunk, with the store."""

from itertools import cycle, islice

import tifffile

from benchmarks.harness import Figure, plane, run_cost

SIDE, TILE = 32768, 512


def write_tiled(file, side):
    tiles = plane(2048, 2048).reshape(4, TILE, 4, TILE).swapaxes(1, 2).reshape(-1, TILE, TILE)
    data = islice(cycle(tiles), (-(-side // TILE)) ** 2)
    tifffile.imwrite(
        file, data, shape=(side, side), dtype="uint16", tile=(TILE, TILE), bigtiff=True
    )
    return file


def figures(folder):
    tenth = run_cost(write_tiled(folder / "a.tif", round(SIDE / 10**0.5)), folder / "out")
    whole = run_cost(write_tiled(folder / "a.tif", SIDE), folder / "out")
    name = "32768² tiled TIFF: memory, against"
    yield Figure(f"{name} the limit", whole.megabytes, 1500, "MB", at_most=1)
    yield Figure(f"{name} a tenth of the pixels", whole.megabytes, tenth.megabytes, "MB", 1.3)
    yield Figure("seconds", whole.seconds, tenth.seconds, "s")

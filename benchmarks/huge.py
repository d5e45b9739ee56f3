"""One plane of a gigapixel."""

from functools import partial
from itertools import cycle, islice

import tifffile

from benchmarks.harness import Figure, best_costs, plane, run_cost, write_files

SIDE, TILE = 32768, 512


def write_tiled(file, side):
    tiles = plane(2048, 2048).reshape(4, TILE, 4, TILE).swapaxes(1, 2).reshape(-1, TILE, TILE)
    data = islice(cycle(tiles), (-(-side // TILE)) ** 2)
    tifffile.imwrite(
        file, data, shape=(side, side), dtype="uint16", tile=(TILE, TILE), bigtiff=True
    )
    return file


def figures(folder):
    files = write_files(folder / "large", [plane(2048, 2048, seed) for seed in range(4)], 500)
    huge, out = write_tiled(folder / "huge.tif", SIDE), folder / "out"
    stored, whole = best_costs(partial(run_cost, files, out), partial(run_cost, huge, out))
    tenth = run_cost(write_tiled(huge, round(SIDE / 10**0.5)), out)
    rates = SIDE**2 / whole.seconds / 1e6, 500 * 2048**2 / stored.seconds / 1e6
    name = "one 32768² tiled TIFF, with the store, against our rate on 2048²"
    yield Figure(name, *rates, "Mpx/s", at_least=0.7)
    yield Figure("its memory, against the limit", whole.megabytes, 1500, "MB", at_most=1)
    name = "its memory, against a tenth of the pixels"
    yield Figure(name, whole.megabytes, tenth.megabytes, "MB", at_most=1.3)

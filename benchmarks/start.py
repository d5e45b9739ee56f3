"""`noisepipe estimate` on one file, for the first time and after it."""

import sys
from functools import partial
from tempfile import mkdtemp

from benchmarks.harness import (
    NOISEPIPE,
    ROOT,
    Figure,
    best_costs,
    command_cost,
    first_release,
    plane,
    write_files,
)


def figures(folder):
    one = write_files(folder / "one", [plane(512, 512)], 1) / "0.tif"

    def first_time(tree):
        cache = mkdtemp(dir=folder)
        return command_cost(*NOISEPIPE, "estimate", one, PYTHONPATH=tree, NUMBA_CACHE_DIR=cache)

    ours, first = best_costs(
        partial(first_time, str(ROOT)), partial(first_time, first_release(folder))
    )
    name = "the first `estimate`, which compiles, against the first release"
    yield Figure(name, ours.seconds, first.seconds, "s", at_most=0.6)

    command_cost(*NOISEPIPE, "estimate", one)
    liner = "import sys, tifffile, skimage.restoration as r; r.estimate_sigma(tifffile.imread(sys.argv[1]))"
    ours, theirs = best_costs(
        partial(command_cost, *NOISEPIPE, "estimate", one),
        partial(command_cost, sys.executable, "-c", liner, one),
    )
    name = "`noisepipe estimate` on 512², against a one-liner"
    yield Figure(name, ours.seconds, theirs.seconds, "s", at_most=3)

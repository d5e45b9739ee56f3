"""Whole commands on stacks, whose planes have siblings."""

import shutil
from functools import partial

import numpy as np

from benchmarks.harness import (
    against,
    baseline,
    best_costs,
    plane,
    run_cost,
    write_files,
)


def write_stacks(folder, count, frames, side):
    """Of one scene, with noise of its own in each of 20 frames."""
    exposures = np.array([plane(side, side, seed) for seed in range(20)])
    return write_files(folder, [np.resize(exposures, (frames, side, side))], count)


def figures(folder):
    out = folder / "out"
    for name, count, frames, side, flags, target in (
        ("6,000 planes of 512² in 12 stacks, `--no-store`", 12, 500, 512, ["--no-store"], 2.7),
        ("20,000 planes of 256² in 20 stacks, with the store", 20, 1000, 256, [], 1.3),
    ):
        files = write_stacks(folder / "stacks", count, frames, side)
        theirs, ours, alone = best_costs(
            partial(baseline, "estimate", files),
            partial(run_cost, files, out, *flags),
            partial(run_cost, files, out, *flags, "--no-siblings"),
        )
        yield against(name, count * frames, ours, theirs, target)
        yield against("the same with `--no-siblings`", count * frames, alone, theirs)
        shutil.rmtree(files)
    files = write_stacks(folder / "stacks", 1, 5000, 512)
    two, one = best_costs(*(partial(run_cost, files, out, "--workers", n) for n in (2, 1)))
    yield against("one stack of 5,000 planes of 512²: two workers against one", 5000, two, one, 1.7)

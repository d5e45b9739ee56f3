"""Whole commands, start-up included, with two workers."""

import shutil
import sys
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import tifffile
from distributed import LocalCluster

from benchmarks.harness import (
    NOISEPIPE,
    Figure,
    best_costs,
    command_cost,
    plane,
    run_cost,
    small_planes,
    write_files,
)

SIDE, TILE = 32768, 512


def baseline(kind, folder):
    scratch = folder.with_name("out")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    script = Path(__file__).with_name("baseline.py")
    return command_cost(sys.executable, script, kind, folder, scratch)


def on_a_cluster(files, out, flag):
    """A new one each time, so that no run finds its workers warm."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        return run_cost(files, out, flag, "--scheduler", cluster.scheduler_address)


def against(name, planes, ours, theirs, at_least=None):
    return Figure(
        name, planes / ours.seconds, planes / theirs.seconds, "planes/s", at_least=at_least
    )


def write_tiled(file, side):
    tiles = plane(2048, 2048).reshape(4, TILE, 4, TILE).swapaxes(1, 2).reshape(-1, TILE, TILE)
    data = islice(cycle(tiles), (-(-side // TILE)) ** 2)
    tifffile.imwrite(
        file, data, shape=(side, side), dtype="uint16", tile=(TILE, TILE), bigtiff=True
    )
    return file


def figures(folder):
    yield one_file(folder)
    yield from large_planes(folder)
    yield from many_planes(folder)


def one_file(folder):
    one = write_files(folder / "one", [plane(512, 512)], 1) / "0.tif"
    liner = "import sys, tifffile, skimage.restoration as r; r.estimate_sigma(tifffile.imread(sys.argv[1]))"
    ours, theirs = best_costs(  # the first turn caches the kernels
        partial(command_cost, *NOISEPIPE, "estimate", one),
        partial(command_cost, sys.executable, "-c", liner, one),
    )
    name = "`noisepipe estimate` on 512², against a one-liner"
    return Figure(name, ours.seconds, theirs.seconds, "s", at_most=3)


def large_planes(folder):
    files = write_files(folder / "large", [plane(2048, 2048, seed) for seed in range(4)], 500)
    huge = write_tiled(folder / "huge.tif", SIDE)
    out = folder / "out"
    theirs, decoding, storing, bare, bare_cluster, stored, stored_cluster, alone, whole = (
        best_costs(
            *(partial(baseline, kind, files) for kind in ("estimate", "decode", "store")),
            partial(run_cost, files, out, "--no-store"),
            partial(on_a_cluster, files, out, "--no-store"),
            partial(run_cost, files, out),
            partial(on_a_cluster, files, out, "--store"),
            partial(run_cost, files, out, "--workers", 1),
            partial(run_cost, huge, out),
        )
    )
    yield against("500 planes of 2048², `--no-store`", 500, bare, theirs, 3)
    yield against("the same, with the store", 500, stored, theirs, 1.5)
    yield against("without the store, against the limit: only decoding", 500, bare, decoding)
    yield against("with it, against the limit: only decoding and storing", 500, stored, storing)
    for name, through, without in (
        ("`--no-store`", bare_cluster, bare),
        ("with the store", stored_cluster, stored),
    ):
        name = f"the same on a Dask cluster, {name}, against none"
        yield Figure(name, through.seconds, without.seconds, "s", at_most=1.3)
    yield against("the same with the store: two workers against one", 500, stored, alone, 1.7)
    shutil.rmtree(files)

    tenth = run_cost(write_tiled(huge, round(SIDE / 10**0.5)), out)
    rates = SIDE**2 / whole.seconds / 1e6, 500 * 2048**2 / stored.seconds / 1e6
    name = "one 32768² tiled TIFF, with the store, against our rate on 2048²"
    yield Figure(name, *rates, "Mpx/s", at_least=0.7)
    yield Figure("its memory, against the limit", whole.megabytes, 1500, "MB", at_most=1)
    name = "its memory, against a tenth of the pixels"
    yield Figure(name, whole.megabytes, tenth.megabytes, "MB", at_most=1.3)


def many_planes(folder):
    stack = np.resize(small_planes(), (1000, 256, 256))
    for name, arrays, count, planes, target in (
        ("20,000 planes of 256² in 20 stacks", [stack], 20, 20_000, 0.8),
        ("5,000 TIFFs of 256²", small_planes(), 5000, 5000, 0.3),
    ):
        files = write_files(folder / str(count), arrays, count)
        costs = best_costs(
            partial(run_cost, files, folder / "out"), partial(baseline, "estimate", files)
        )
        yield against(f"{name}, with the store", planes, *costs, target)
        shutil.rmtree(files)

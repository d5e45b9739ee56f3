"""Whole commands, start-up included, with two workers."""

import shutil
import sys
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import tifffile
from distributed import LocalCluster

from benchmarks.harness import (
    NOISEPIPE,
    Figure,
    command_cost,
    plane,
    run_cost,
    small_planes,
    write_files,
)

SIDE, TILE = 32768, 512


def baseline(kind, folder):
    scratch = folder.with_name("scratch")
    scratch.mkdir()
    seconds = command_cost(
        sys.executable, Path(__file__).with_name("baseline.py"), kind, folder, scratch
    ).seconds
    shutil.rmtree(scratch)
    return seconds


def against(name, planes, ours, theirs, at_least=None):
    return Figure(name, planes / ours, planes / theirs, "planes/s", at_least=at_least)


def write_tiled(file, side):
    tiles = plane(2048, 2048).reshape(4, TILE, 4, TILE).swapaxes(1, 2).reshape(-1, TILE, TILE)
    data = islice(cycle(tiles), (-(-side // TILE)) ** 2)
    tifffile.imwrite(
        file, data, shape=(side, side), dtype="uint16", tile=(TILE, TILE), bigtiff=True
    )
    return file


def figures(folder):
    out = folder / "out"
    one = write_files(folder / "one", [plane(512, 512)], 1) / "0.tif"
    command_cost(*NOISEPIPE, "estimate", one)  # so that the kernels are cached
    liner = "import sys, tifffile, skimage.restoration as r; r.estimate_sigma(tifffile.imread(sys.argv[1]))"
    commands = [*NOISEPIPE, "estimate", one], [sys.executable, "-c", liner, one]
    times = (min(command_cost(*command).seconds for _ in range(2)) for command in commands)
    yield Figure("`noisepipe estimate` on 512², against a one-liner", *times, "s", at_most=3)

    files = write_files(folder / "large", [plane(2048, 2048, seed) for seed in range(4)], 500)
    theirs = baseline("estimate", files)
    bare, stored = (run_cost(files, out, flag).seconds for flag in ("--no-store", "--store"))
    yield against("500 planes of 2048², `--no-store`", 500, bare, theirs, 3)
    yield against("the same, with the store", 500, stored, theirs, 1.5)
    yield against(
        "without the store, against the limit: only decoding", 500, bare, baseline("decode", files)
    )
    yield against(
        "with it, against the limit: only decoding and storing",
        500,
        stored,
        baseline("store", files),
    )
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        for flag, without in (("--no-store", bare), ("--store", stored)):
            through = run_cost(files, out, flag, "--scheduler", cluster.scheduler_address).seconds
            yield Figure(
                f"the same on a Dask cluster, `{flag}`, against none", through, without, "s", 1.3
            )
    alone = run_cost(files, out, "--workers", 1).seconds
    yield against("the same with the store: two workers against one", 500, stored, alone, 1.7)
    shutil.rmtree(files)

    tenth = run_cost(write_tiled(folder / "a.tif", round(SIDE / 10**0.5)), out)
    whole = run_cost(write_tiled(folder / "a.tif", SIDE), out)
    rates = SIDE**2 / whole.seconds / 1e6, 500 * 2048**2 / stored / 1e6
    name = "one 32768² tiled TIFF, with the store"
    yield Figure(f"{name}, against our rate on 2048²", *rates, "Mpx/s", at_least=0.7)
    yield Figure("its memory, against the limit", whole.megabytes, 1500, "MB", at_most=1)
    yield Figure(
        "its memory, against a tenth of the pixels", whole.megabytes, tenth.megabytes, "MB", 1.3
    )

    stack = np.resize(small_planes(), (1000, 256, 256))
    files = write_files(folder / "stacks", [stack], 20)
    times = run_cost(files, out).seconds, baseline("estimate", files)
    yield against("20,000 planes of 256² in 20 stacks, with the store", 20_000, *times, 0.8)
    files = write_files(folder / "small", small_planes(), 5000)
    times = run_cost(files, out).seconds, baseline("estimate", files)
    yield against("5,000 TIFFs of 256², with the store", 5000, *times, 0.3)

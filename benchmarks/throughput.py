"""Whole commands on folders of single planes, start-up included, with two workers."""

import shutil
from functools import partial

from distributed import LocalCluster

from benchmarks.harness import (
    Figure,
    against,
    baseline,
    best_costs,
    first_release,
    plane,
    run_cost,
    small_planes,
    write_files,
)


def on_a_cluster(files, out, flag):
    """A new one each time, so that no run finds its workers warm."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        return run_cost(files, out, flag, "--scheduler", cluster.scheduler_address)


def figures(folder):
    yield from large_planes(folder)
    files, out = write_files(folder / "small", small_planes(), 5000), folder / "out"
    theirs, bare, stored = best_costs(
        partial(baseline, "estimate", files),
        partial(run_cost, files, out, "--no-store"),
        partial(run_cost, files, out),
    )
    yield against("5,000 TIFFs of 256², `--no-store`", 5000, bare, theirs, 1)
    yield against("the same, with the store", 5000, stored, theirs, 0.3)


def large_planes(folder):
    files = write_files(folder / "large", [plane(2048, 2048, seed) for seed in range(4)], 500)
    out, release = folder / "out", {"PYTHONPATH": first_release(folder)}
    for variables in ({}, release):  # compile the kernels
        run_cost(files / "0.tif", out, **variables)
    theirs, decoding, storing, first, bare, bare_cluster, stored, stored_cluster, alone = (
        best_costs(
            *(partial(baseline, kind, files) for kind in ("estimate", "decode", "store")),
            partial(run_cost, files, out, "--no-store", **release),
            partial(run_cost, files, out, "--no-store"),
            partial(on_a_cluster, files, out, "--no-store"),
            partial(run_cost, files, out),
            partial(on_a_cluster, files, out, "--store"),
            partial(run_cost, files, out, "--workers", 1),
        )
    )
    yield against("500 planes of 2048², `--no-store`", 500, bare, theirs, 3)
    yield against("the same, against the first release", 500, bare, first, 1.5)
    yield against("the same, against only decoding", 500, bare, decoding)
    yield against("the same, with the store", 500, stored, theirs, 1.5)
    yield against("with it, against only decoding and storing", 500, stored, storing, 0.65)
    for name, through, without in (
        ("`--no-store`", bare_cluster, bare),
        ("with the store", stored_cluster, stored),
    ):
        name = f"the same on a Dask cluster, {name}, against none"
        yield Figure(name, through.seconds, without.seconds, "s", at_most=1.3)
    yield against("the same with the store: two workers against one", 500, stored, alone, 1.7)
    shutil.rmtree(files)

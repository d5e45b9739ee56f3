"""One large source: how it spreads over a cluster, and how it resumes."""

import shutil
import subprocess
import time
from contextlib import suppress

import numpy as np
import psutil
import tifffile
from distributed import LocalCluster

from benchmarks.harness import ENVIRONMENT, NOISEPIPE, Figure, command_cost, run_cost, small_planes
from benchmarks.huge import write_tiled


def write_movie(file, frames, side):
    pixels = np.resize(small_planes()[:, :side, :side], (frames, side, side))
    tifffile.imwrite(file, pixels, photometric="minisblack")
    return file


def work_of_each_worker(source, out, *flags):
    """In seconds of CPU, with that of its decoders."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]

        def used():
            families = ([worker, *worker.children(recursive=True)] for worker in workers)
            return np.array([sum(sum(p.cpu_times()[:4]) for p in one) for one in families])

        before = used()
        run_cost(source, out, *flags, "--scheduler", cluster.scheduler_address)
        return used() - before


def figures(folder):
    out = folder / "out"
    huge, movie = write_tiled(folder / "huge.tif", 10240), write_movie(folder / "a.tif", 6000, 256)
    for name, source, flags in (
        ("a 10240² tiled TIFF under `percentile`", huge, ("--method", "percentile")),
        ("a movie of 6,000 frames", movie, ()),
    ):
        work = work_of_each_worker(source, out, *flags)
        name = f"{name} on a cluster: the idler worker, against both"
        yield Figure(name, work.min(), work.sum(), "s", at_least=0.3)

    whole = run_cost(write_movie(movie, 60_000, 64), out).seconds
    shutil.rmtree(out)
    command = [*NOISEPIPE, "run", movie, "--out", out, "--no-prefect", "--workers", "2"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.7 * whole)
        process.kill()
    time.sleep(1)  # its workers follow it
    name = "a movie of 60,000 frames, killed at 70%: the rerun, against a whole run"
    yield Figure(name, command_cost(*command).seconds, whole, "s", at_most=0.6)

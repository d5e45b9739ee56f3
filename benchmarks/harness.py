"""Timing, memory, test planes, and a row of the table."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import tifffile

from noisepipe import add_noise
from noisepipe.cli.demo_archive import scene

NOISEPIPE = [sys.executable, "-P", "-m", "noisepipe"]
# Starting a Dask cluster changes this process's own, with a malloc setting that slows the baseline.
ENVIRONMENT = dict(os.environ)
ROOT, FIRST_RELEASE = Path(__file__).parent.parent, "cfe3ae3"
TURNS = int(os.environ.get("TURNS", 3))


class Figure(NamedTuple):
    name: str
    ours: float
    baseline: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    def __str__(self):
        ratio, target, met = self.ours / self.baseline, "", ""
        if self.at_most:
            target, met = f"≤ {self.at_most:.3g}", "yes" if ratio <= self.at_most else "**no**"
        if self.at_least:
            target, met = f"≥ {self.at_least:.3g}", "yes" if ratio >= self.at_least else "**no**"
        amounts = (f"{value:.4g} {self.unit}" for value in (self.ours, self.baseline))
        return f"| {' | '.join([self.name, *amounts, f'{ratio:.3g}', target, met])} |"


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak of all processes together


def best_times(*functions, repeats=5):
    """In milliseconds. The functions take turns, so that a busy moment hits them alike."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats + 1):
        for i, function in enumerate(functions):
            started = time.perf_counter()
            function()
            best[i] = min(best[i], 1000 * (time.perf_counter() - started))
    return best


def best_costs(*measurements, repeats=TURNS):
    """The same for whole commands, each a function that gives a Cost. Every other turn goes
    backwards: writing is quicker after a command whose files have just been deleted."""
    costs = {measure: [] for measure in measurements}
    for turn in range(repeats):
        for measure in measurements[:: (-1) ** turn]:
            costs[measure].append(measure())
    return [min(found) for found in costs.values()]


def command_cost(*command, **variables):
    os.sync()  # so that no earlier writing is charged to this command
    started, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen(list(map(str, command)), env=ENVIRONMENT | variables, **quiet)
    while True:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        with suppress(psutil.TimeoutExpired):
            if process.wait(0.1) not in (0, 3):  # 3 is a finding
                raise RuntimeError(f"failed: {command}")
            return Cost(time.perf_counter() - started, peak / 1e6)


def run_cost(source, out, *flags, **variables):
    """A whole `noisepipe run` into a new workspace."""
    shutil.rmtree(out, ignore_errors=True)
    workers = () if {"--scheduler", "--workers"} & set(flags) else ("--workers", 2)
    return command_cost(
        *NOISEPIPE, "run", source, "--out", out, "--no-prefect", *workers, *flags, **variables
    )


def first_release(folder):
    """Its tree, from the project's git history."""
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "noisepipe"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "noisepipe"], check=True)
    return str(folder)


@cache
def _clean():
    return scene((1024, 1024), np.random.default_rng(0)) * 3500 + 100


def plane(height, width, seed=0):
    """A 12-bit scene with edges, texture and Poisson-Gaussian noise."""
    clean = np.pad(_clean(), ((0, height), (0, width)), "wrap")[:height, :width]
    return add_noise(clean, 2, -175, 100, seed).round().astype("uint16")


def small_planes():
    """Sixteen different parts of the scene."""
    return plane(1024, 1024).reshape(4, 256, 4, 256).swapaxes(1, 2).reshape(16, 256, 256)


def write_files(folder, arrays, count):
    folder.mkdir()
    for i in range(count):
        tifffile.imwrite(folder / f"{i}.tif", arrays[i % len(arrays)], photometric="minisblack")
    return folder


def baseline(kind, folder):
    """A pool of two processes: see baseline.py."""
    scratch = folder.with_name("out")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    script = Path(__file__).with_name("baseline.py")
    return command_cost(sys.executable, script, kind, folder, scratch)


def against(name, planes, ours, theirs, at_least=None):
    return Figure(
        name, planes / ours.seconds, planes / theirs.seconds, "planes/s", at_least=at_least
    )

"""A year of nightly runs over an archive that ages: `python -m benchmarks.soak [NIGHTS [SEED]]`."""

import logging
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import tifffile
from distributed import LocalCluster

import noisepipe
from benchmarks.harness import ENVIRONMENT, NOISEPIPE
from noisepipe.store.workspace import Workspace
from noisepipe.upkeep.prune import Choice, carry_out, plan_of

SETS = r"frame(?P<t>\d+)\.tif"
CHANGES = ("add", "touch", "rename", "move", "copy over", "replace", "forge", "delete", "spoil")
MISHAPS = {"nothing": 0.76, "outage": 0.06, "kill": 0.06, "prune": 0.09, "killed prune": 0.03}
_OWN_TO_A_WORKSPACE = "fingerprint, store, set_state, found_at, processed_at, run, attempt, seconds"


class Archive:
    """About `size` files in a few folders. Every file has pixels of its own."""

    def __init__(self, root, rng, size):
        self.root, self.rng, self.size, self.numbers = root, rng, size, count()
        for _ in range(size):
            self.add()

    def files(self):
        return sorted(file for folder in self.folders() for file in folder.iterdir())

    def folders(self):
        return sorted(self.root.glob("day*"))

    def any_of(self, things):
        return things[self.rng.integers(len(things))]

    def write(self, file):
        pixels = self.rng.normal(1000, self.rng.uniform(5, 20), (64, 64))
        tifffile.imwrite(file, pixels.round().astype("uint16"))

    def add(self):
        if len(folders := self.folders()) < 3 or self.rng.random() < 0.05:
            (folder := self.root / f"day{next(self.numbers)}").mkdir(parents=True)
            self.point_at(folder)
        else:
            folder = self.any_of(folders)
        self.write(folder / f"{self.any_of(['a', 'b', 'frame'])}{next(self.numbers)}.tif")

    def point_at(self, folder):
        (self.root / "latest").unlink(missing_ok=True)
        (self.root / "latest").symlink_to(folder.name)

    def change(self, kind):
        file = self.any_of(self.files())
        new = self.any_of(self.folders()) / f"a{next(self.numbers)}.tif"
        match kind:
            case "add":
                self.add()
            case "delete" if len(self.files()) > 0.9 * self.size:
                file.unlink()
            case "touch":
                file.touch()
            case "rename":
                self.point_at(file.parent.rename(self.root / f"day{next(self.numbers)}"))
            case "move":
                file.rename(self.any_of([new, new, self.any_of(self.files())]))
            case "copy over":  # as to another disk: no sign stays
                shutil.copyfile(file, new)
                file.unlink()
            case "replace":
                self.write(file)
            case "forge":
                before = file.stat()
                self.write(file)
                os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
            case "spoil" if self.rng.random() < 0.2:
                file.write_bytes(self.rng.bytes(100))


class Verdict(NamedTuple):
    differing: list  # rows of either workspace that the other lacks
    unnamed: list  # what the store holds, and no row names
    absent: list  # copies that a row names, and the store lacks
    sources: int
    costs: tuple  # seconds for each source: around the tenth night, and in the last ones
    played: Counter


def prune(out):
    workspace = Workspace.open(out)
    list(carry_out(workspace, plan_of(workspace, Choice(True, True, None))))


def killed(rng, longest, *arguments):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*NOISEPIPE, *map(str, arguments)], env=ENVIRONMENT, **quiet) as process:
        with suppress(subprocess.TimeoutExpired):
            process.wait(rng.uniform(0.3, 1) * longest)
        process.kill()


def rows(out, query):
    with noisepipe.open_catalog(out) as catalog:
        return catalog.sql(query).to_pylist()


def soak(folder, nights, seed, size=100, mishaps=MISHAPS):
    """The runs share one cluster, so that a night costs its work and not a start-up."""
    rng, out, played, costs = np.random.default_rng(seed), folder / "noise", Counter(), []
    archive = Archive(folder / "archive", rng, size)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:

        def run(out=out):
            where = {"scheduler": cluster.scheduler_address, "prefect": False}
            return noisepipe.run(archive.root, out, sets=SETS, **where)

        run()
        for night in range(2, nights + 1):
            is_timed = 9 <= night <= 11 or night > nights - 3  # these are all alike
            changes = ["replace", "touch"] if is_timed else rng.choice(CHANGES, rng.integers(8))
            mishap = "nothing" if is_timed else rng.choice([*mishaps], p=[*mishaps.values()])
            played.update(map(str, [*changes, mishap]))
            for kind in changes:
                archive.change(kind)
            if mishap == "kill":
                killed(rng, 4, "run", archive.root, "--out", out, "--sets", SETS, "--no-prefect")
                continue
            if mishap == "outage":
                away = archive.root.rename(folder / "away")
                archive.root.mkdir()
                assert not run().others["missing"], "an outage made sources missing"
                away.replace(archive.root)
                continue
            seconds = run().seconds
            costs += [seconds / len(archive.files())] * is_timed
            if mishap == "prune":
                prune(out)
            elif mishap == "killed prune":
                killed(rng, 1.5, "prune", out, "--missing", "--old-copies", "--yes")
        prune(out)
        run()  # for the sets that have lost a member
        run(folder / "fresh")
    query = f"SELECT * EXCLUDE ({_OWN_TO_A_WORKSPACE}) FROM noise"
    aged, fresh = (Counter(map(repr, rows(one, query))) for one in (out, folder / "fresh"))
    named = {out / row["store"] for row in rows(out, "SELECT store FROM noise") if row["store"]}
    held = set(out.glob("images/*/*"))
    return Verdict(
        sorted((aged - fresh) + (fresh - aged)),
        sorted(held - named),
        sorted(named - held),
        len(archive.files()),
        (min(costs[:3]), min(costs[-3:])),
        played,
    )


def main(nights=365, seed=0):
    logging.getLogger("noisepipe").setLevel(logging.ERROR)
    started = time.monotonic()
    with TemporaryDirectory(prefix="noisepipe-soak-") as folder:
        found = soak(Path(folder), nights, seed)
    tenth, last = found.costs
    print(f"{nights} nights in {time.monotonic() - started:.0f} s: {dict(found.played)}")
    print(
        f"{found.sources} sources are left; {len(found.differing)} rows differ from a fresh run's"
    )
    print(f"{len(found.unnamed)} copies that no row names, {len(found.absent)} that are not there")
    print(f"for each source, night 10 took {1000 * tenth:.1f} ms, and the last {1000 * last:.1f}")
    if faults := found.differing + found.unnamed + found.absent:
        print(*faults[:10], sep="\n")
    return bool(faults) or last > 2 * tenth


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Each method against `skimage.restoration.estimate_sigma`, and `robust` against its first version, on
one plane and one core."""

import os
import subprocess
import sys
from functools import partial

from skimage.restoration import estimate_sigma

from benchmarks.harness import ENVIRONMENT, ROOT, Figure, best_times, first_release, plane
from noisepipe import estimate

TARGETS = [
    ("robust", (4096, 4096), 1 / 5),
    ("robust", (256, 256), 1),
    ("percentile", (4096, 4096), 1 / 3),
    ("tails", (4096, 4096), 1),
    ("pca", (1305, 1950), 25),
    ("ni-dct", (2048, 2048), 10),
    ("ni-fbm", (2048, 2048), 10),
]


def figures(folder):
    for method, shape, at_most in TARGETS:
        pixels = plane(*shape)
        calls = partial(estimate, pixels, method), partial(estimate_sigma, pixels)
        times = best_times(*calls, repeats=3 if pixels.size > 1e6 else 200)
        name = f"`{method}` on {shape[1]}×{shape[0]}, against `estimate_sigma`"
        yield Figure(name, *times, "ms", at_most)
    yield from against_the_first_release(folder)


def against_the_first_release(folder):
    """In processes of their own, which take turns."""
    first_release(folder)

    def timed(tree, side, siblings):
        paths = {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}"}
        command = [sys.executable, "-P", "-m", __name__, str(side), str(siblings)]
        return float(subprocess.check_output(command, env=ENVIRONMENT | paths))

    for side in (2048, 256):
        turns = [
            [timed(folder, side, 0), timed(ROOT, side, 0), timed(ROOT, side, 4)] for _ in range(3)
        ]
        first, alone, together = map(min, zip(*turns, strict=True))
        yield Figure(f"`robust` on {side}×{side}, against version 1", alone, first, "ms", 1.3)
        yield Figure(
            "the same with four siblings, against version 1", together, first, "ms", 3 * 1.3
        )


def robust_time(side, siblings):
    pixels, *others = (plane(side, side, seed) for seed in range(1 + siblings))
    call = partial(estimate, pixels, **{"siblings": others} if others else {})
    return best_times(call, repeats=20 if side > 1000 else 300)[0]


if __name__ == "__main__":
    print(robust_time(*map(int, sys.argv[1:])))

"""Each method against `skimage.restoration.estimate_sigma`, on one plane and one core."""

from functools import partial

from skimage.restoration import estimate_sigma

from benchmarks.harness import Figure, best_times, plane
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

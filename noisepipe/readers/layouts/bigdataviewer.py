"""BigDataViewer: tNNNNN/sNN/LEVEL/cells. A setup is one channel, angle or tile."""

import re
from typing import Any

import numpy as np

from noisepipe.readers.image import Image
from noisepipe.readers.layouts.stacked import stacked


def images(root: Any) -> list[Image]:
    times, setups = ([name for name in root if re.fullmatch(rf"{k}\d+", name)] for k in "ts")
    found = []
    for setup in sorted(setups, key=lambda name: int(name[1:])):
        if paths := [path for t in sorted(times) if (path := f"{t}/{setup}/0/cells") in root]:
            found.append(_image(root, paths, setup))
    return found


def _image(root: Any, paths: list[str], setup: str) -> Image:
    first = root[paths[0]]
    dtype = np.dtype(first.dtype.str.replace("i2", "u2"))  # Java has no unsigned shorts
    return Image(
        pixels=stacked([len(paths)], first.shape, dtype, lambda t: root[paths[t]]),
        dims=("t", "z", "y", "x"),
        chunks=(1, *(first.chunks or (1, *first.shape[1:]))),
        labels={"setup": setup},
    )

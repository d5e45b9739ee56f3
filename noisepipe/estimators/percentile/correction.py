"""The factor that turns a percentile's standard deviation into the noise's (section 2.2.4)."""

import json
from functools import cache
from importlib.resources import files

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.percentile.blocks import Blocks, block_statistics
from noisepipe.estimators.percentile.stencils import Prefilter
from noisepipe.estimators.plane import Tile

BLOCKS_PER_BIN = 42_000
_SIDE = 2048


@cache
def correction_factor(prefilter: Prefilter, size: int, percentile: float) -> float:
    """From the table that scripts/percentile_factors.py writes, or simulated once a process."""
    table = json.loads(files(__package__).joinpath("factors.json").read_text())
    known = table.get(f"{prefilter} {size}", {}).get(f"{percentile:g}")
    return float(known or simulate(prefilter, size, [percentile], planes=1)[0])


def simulate(prefilter: Prefilter, size: int, percentiles: list[float], planes: int) -> Array:
    """Estimate pure noise of σ = 1 in level bins, and average over the bins, as the paper does."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(planes):
        noise = rng.standard_normal((_SIDE, _SIDE), np.float32)
        tile = Tile(noise, (0, 0), range(_SIDE), range(_SIDE))
        means, variances = block_statistics(tile, Blocks(prefilter, size, stride=1, scale=0))
        by_level = variances.ravel()[np.argsort(means, axis=None)]
        for group in np.array_split(by_level, by_level.size // BLOCKS_PER_BIN):
            found.append(np.sqrt(np.percentile(group, percentiles, method="hazen")))
    return 1 / np.array(found, np.float64).mean(axis=0)

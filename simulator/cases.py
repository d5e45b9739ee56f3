"""Planes with their true noise, and with what archives add that is not noise."""

from functools import partial
from typing import NamedTuple

import numpy as np

from simulator.chance import happens, log_uniform, normal, one_of
from simulator.instruments import unchanged
from simulator.truth import Truth


class Case(NamedTuple):
    kind: str
    plane: np.ndarray
    truth: Truth
    siblings: np.ndarray | None = None
    pattern: float = 0  # the variance of fixed pattern, which one plane alone shows as noise


def random_shape(rng, largest=560):
    side = one_of(
        rng,
        {log_uniform(rng, 24, 100): 1, log_uniform(rng, 100, 300): 5, rng.uniform(300, largest): 3},
    )
    ratio = log_uniform(rng, 0.75, 1.33)
    return tuple(int(np.clip(side * k, 20, largest)) for k in (ratio, 1 / ratio))


def truth_of(rng, instrument):
    return Truth(
        partial(instrument.expose, rng), instrument.filter if instrument.moves else unchanged
    )


def blemished(rng, planes, sigma):
    """Stripes, defects, saturation and missing pixels, alike for all of `planes`."""
    shape, rounded = planes.shape[-2:], np.all(planes[..., ::7, ::7] % 1 == 0)
    planes = planes.astype(np.float32)
    for along in ((shape[0], 1), (1, shape[1])):
        if happens(rng, 0.1) and np.mean(planes == planes.min()) < 0.001:
            lines = planes.shape[:-2] if happens(rng, 0.5) else ()
            stripes = sigma * log_uniform(rng, 0.05, 3) * normal(rng, (*lines, *along))
            planes = (planes + stripes).round() if rounded else planes + stripes
    if happens(rng, 0.08) and np.mean(planes == planes.min()) < 0.3:
        hot = rng.random(shape) < log_uniform(rng, 3e-5, 3e-3)
        planes = (
            planes + (hot * sigma * log_uniform(rng, 50, 500) * rng.uniform(0.1, 1, shape)).round()
        )
    if happens(rng, 0.08):
        planes = np.minimum(planes, np.quantile(planes, rng.uniform(0.7, 0.999), method="higher"))
    if happens(rng, 0.12) and min(shape) > 128:  # as in the sample of a large plane
        planes[..., np.arange(shape[0]) % 64 >= 60, :] = np.nan
        planes[..., np.arange(shape[1]) % 64 >= 60] = np.nan
    elif happens(rng, 0.03):
        planes[..., rng.random(shape) < log_uniform(rng, 0.001, 0.02)] = np.nan
    return planes


def planes(rng, scenes, instrument, count):
    """Of one instrument, as finding its true noise costs as much as two of them."""
    truth = truth_of(rng, instrument)
    for _ in range(count):
        plane = instrument.expose(rng, scenes.scene(random_shape(rng)))
        plane = blemished(rng, plane, truth.variance(plane.mean()) ** 0.5)
        yield Case(", ".join(sorted(instrument.traits)), plane, truth)

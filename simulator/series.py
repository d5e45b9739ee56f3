"""One instrument's images over time, for profiles and drift."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from simulator.chance import log_uniform, normal
from simulator.instruments import counted, turned, unchanged
from simulator.scenes import Scenes, blurred, patchy, smooth, stretched, texture


class Camera(NamedTuple):
    gain: float = 2  # counts for each electron
    read: float = 3  # electrons
    black: float = 100
    stripes: float = 0  # counts
    resample: object = unchanged

    def expose(self, rng, electrons):
        signal = counted(rng, electrons.astype(np.float32)) + self.read * normal(
            rng, electrons.shape
        )
        stripes = self.stripes * rng.standard_normal(electrons.shape[1])
        return self.resample(self.gain * signal + self.black + stripes).round()


def random_camera(rng):
    return Camera(log_uniform(rng, 0.5, 8), log_uniform(rng, 1.5, 8), rng.integers(100, 500))


def satellite(rng):
    """Its products are resampled, by linear or cubic interpolation."""
    return random_camera(rng)._replace(resample=turned(rng, rng.choice([1, 3])))


def mixed_scenes(rng, count, side=192, scenes=None):
    """In electrons: all kinds of scene, whose brightness varies threefold."""
    scenes, peak = scenes or Scenes(rng), log_uniform(rng, 300, 5000)
    for _ in range(count):
        yield peak * log_uniform(rng, 1 / 3, 1) * (0.01 + scenes.scene((side, side)))


def land_scenes(rng, count, side=256):
    """With no flat part, but for a dark lake in every third."""
    scenes, peak, shape = Scenes(rng), log_uniform(rng, 1000, 10000), (side, side)
    for i in range(count):
        rough = log_uniform(rng, 0.1, 0.5) * scenes.layer(texture, shape)
        light = 0.2 + 0.8 * stretched(scenes.layer(patchy, shape) + rough)
        if i % 3 == 0:
            height = ndimage.gaussian_filter(scenes.layer(smooth, shape), 3)
            light[height < np.quantile(height, rng.uniform(0.05, 0.3))] = rng.uniform(0.03, 0.1)
        yield peak * rng.uniform(0.7, 1) * blurred(light, 0.6)

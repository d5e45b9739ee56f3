"""Darks, flats and quiet scenes, alone and with siblings that share their noise."""

import numpy as np

from simulator.chance import happens, log_uniform, one_of
from simulator.everyday import everyday_instrument
from simulator.instruments import random_instrument, unchanged
from simulator.scenes import Scenes, smooth, stretched
from simulator.stacks import sharing


class CalmScenes(Scenes):
    def sharp(self, shape):
        rng = self._rng
        if happens(rng, 0.3):
            return super().sharp(shape)
        shading = one_of(rng, {0: 3, log_uniform(rng, 0.002, 0.5): 2})
        light = rng.uniform(0.02, 0.95) * (1 - shading * stretched(self.layer(smooth, shape)))
        return light.astype(np.float32)


def calm_instrument(rng):
    """Mostly with white noise."""
    if happens(rng, 0.3):
        return random_instrument(rng)
    made = everyday_instrument(rng)
    if happens(rng, 0.7):
        made.filter = unchanged
        made.traits.discard("filtered")
    made.rounds = happens(rng, 0.85)
    return made


def sharing_stacks(rng, scenes, instrument, count):
    return sharing(rng, scenes, count, instrument, one_of(rng, {2: 1, 3: 3, 4: 1, 5: 4}))

"""The commonest chains, which the random ones seldom draw: a plain camera, and one whose image was
shifted by one interpolator along both axes. They look at scenes that are busy nearly everywhere."""

import numpy as np
from scipy import ndimage

from simulator.chance import happens, log_uniform, one_of
from simulator.detailed import DetailedScenes, photograph
from simulator.instruments import Instrument, interpolators, separable
from simulator.scenes import blurred, patchy, texture


class BusyScenes(DetailedScenes):
    def scene(self, shape):
        rng, light = self._rng, self.sharp(shape)
        for _ in range(one_of(rng, {0: 2, 1: 3, 2: 1})):
            detail = self.layer(photograph if happens(rng, 0.5) else texture, shape)
            detail = detail - ndimage.gaussian_filter(detail, log_uniform(rng, 2, 12))
            detail *= log_uniform(rng, 0.03, 0.5) / (detail.std() + 1e-6)
            cover = np.exp(rng.uniform(0.2, 0.9) * self.layer(patchy, shape))
            light = (light + 0.03) * np.exp(np.tanh(cover * detail))
        light = light / np.quantile(light, 0.999)
        return blurred(light, one_of(rng, {0.2: 1, rng.uniform(0.35, 0.9): 2}))


def everyday_instrument(rng):
    peak, dark = log_uniform(rng, 50, 20000), log_uniform(rng, 0.003, 0.2)
    made = Instrument(peak, dark, log_uniform(rng, 0.5, 5), log_uniform(rng, 0.5, 8))
    if happens(rng, 0.25):
        made.shot, made.read = False, peak / log_uniform(rng, 12, 200)
        made.gain = log_uniform(rng, 1, 40) / made.read
    made.traits.add("camera" if made.shot else "additive")
    if happens(rng, 0.5):
        kind = one_of(rng, {"linear": 1, "cubic": 1})
        made.filter = separable(*(interpolators(rng.random())[kind] for _ in "yx"))
        made.traits.add("filtered")
    return made

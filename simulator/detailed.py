"""The hard end: scenes with detail everywhere, seen by instruments of little noise."""

from functools import cache

import numpy as np
from scipy import ndimage
from skimage import data

from simulator.chance import happens, log_uniform, normal, one_of
from simulator.instruments import random_instrument
from simulator.scenes import SIDE, Scenes, blurred, optics, patchy, smooth, stretched, texture
from simulator.stacks import moved

# Those that come with scikit-image. Drawn scenes lack some of a photograph's statistics.
_PHOTOGRAPHS = (
    "astronaut brick camera chelsea coffee coins grass gravel immunohistochemistry rocket"
)


@cache
def _photographs():
    return [
        np.atleast_3d(getattr(data, name)()).astype(np.float32) / 255
        for name in _PHOTOGRAPHS.split()
    ]


def photograph(rng):
    """Shrunk, or else softened, so that its own noise is small and not white."""
    picture = _photographs()[rng.integers(len(_photographs()))]
    light = picture @ rng.dirichlet(np.ones(picture.shape[2])).astype(np.float32)
    zoom = one_of(rng, {1: 3, rng.uniform(0.4, 0.9): 2, rng.uniform(1, 1.4): 0.5})
    if zoom != 1:
        light = ndimage.zoom(ndimage.gaussian_filter(light, 0.4 / zoom), zoom, mode="mirror")
    light = np.pad(light.clip(0, 1), ((0, SIDE), (0, SIDE)), "symmetric")[:SIDE, :SIDE]
    return ndimage.gaussian_filter(light, 0.4 * (zoom == 1))


class DetailedScenes(Scenes):
    def __init__(self, rng):
        super().__init__(rng)
        self._layers[photograph] = [photograph(rng) for _ in range(16)]

    def sharp(self, shape):
        return one_of(self._rng, {self._picture: 5, self._objects: 2, self._rough: 2.5})(shape)

    def scene(self, shape):
        rng = self._rng
        return blurred(
            self.sharp(shape), one_of(rng, {0.2: 1, rng.uniform(0.35, 0.8): 4, optics(rng): 1})
        )

    def _picture(self, shape):
        rng, light = self._rng, self.layer(photograph, shape)
        if happens(rng, 0.3):  # a collage
            light = np.where(self.layer(smooth, shape) > 0, light, self.layer(photograph, shape))
        light = light if happens(rng, 0.75) else 1 - light
        light = light.clip(0, 1) ** rng.uniform(0.7, 1.8)
        return self._with_clearing(light) if happens(rng, 0.3) else light

    def _rough(self, shape):
        rng = self._rng
        strength = np.exp(rng.uniform(0.1, 0.8) * self.layer(patchy, shape))
        detail = strength * self.layer(texture, shape) + rng.random() * self.layer(texture, shape)
        light = stretched(
            np.exp(0.3 * self.layer(patchy, shape) + np.tanh(log_uniform(rng, 0.05, 0.5) * detail))
        )
        return self._with_clearing(light) if happens(rng, 0.5) else light


def quiet_instrument(rng):
    """Mostly cameras, a third of them with up to a hundred times the light."""
    while True:
        made = random_instrument(rng)
        if made.traits & {"camera", "additive"} and made.peak > 30 and not made.decades:
            break
    if happens(rng, 0.35):
        more = log_uniform(rng, 2, 100)
        made.peak *= more
        made.read *= log_uniform(rng, 1, more**0.5)
    return made


def spectrum(rng, scenes, shape, count):
    """The close bands of an imaging spectrometer, which see the ground through one slit."""
    shading, blur = scenes.sharp(shape) + log_uniform(rng, 0.005, 0.3), rng.uniform(0.3, 0.9)
    colour, apart = np.zeros((count, *shape), np.float32), log_uniform(rng, 0.003, 0.15)
    for _ in range(rng.integers(1, 4)):
        colour += apart * normal(rng, (count, 1, 1)) * (2 * scenes.sharp(shape) - 1)
    light = shading * np.exp(colour + apart * normal(rng, (count, 1, 1))) / (shading.max() * 1.1)
    smile = log_uniform(rng, 0.0005, 0.03)
    return [moved(one, rng.normal(0, smile, 2), blur) for one in light]

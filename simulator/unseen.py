"""Instruments of families that the fit never meets. Each gives a function from scene to values."""

import numpy as np
from scipy import ndimage

from simulator.chance import log_uniform


def _camera(rng, least=200, most=4000):
    peak, gain, read = log_uniform(rng, least, most), log_uniform(rng, 1, 6), rng.uniform(1, 4)
    return lambda x: gain * rng.normal(rng.poisson(peak * (0.02 + x.clip(0))), read)


def magnitude(rng):
    """Of a complex signal, as in magnetic resonance: Rician noise."""
    sigma = log_uniform(rng, 10, 100)
    return lambda x: np.hypot(rng.normal(2000 * x, sigma), rng.normal(0, sigma, x.shape))


def dual_gain(rng):
    """Bright pixels are read through a second amplifier, which is noisier."""
    peak, switch, loud = log_uniform(rng, 2000, 20000), rng.uniform(0.1, 0.4), rng.uniform(10, 30)

    def expose(x):
        electrons = rng.poisson(peak * (0.02 + x.clip(0)))
        return rng.normal(electrons, np.where(electrons > switch * peak, loud, 2))

    return expose


def companded(rng):
    """Sent as a rounded square root, and squared again: the steps grow with the level."""
    camera, steps = _camera(rng), rng.uniform(0.7, 2)
    return lambda x: (np.round(steps * np.sqrt(camera(x).clip(0))) / steps) ** 2


def dithered(rng):
    """Uniform noise."""
    reach = log_uniform(rng, 8, 80)
    return lambda x: 2000 * x + rng.uniform(-reach, reach, x.shape)


def brightest_of_several(rng):
    """A maximum projection."""
    camera, count = _camera(rng, 50, 1000), rng.integers(3, 9)
    return lambda x: np.max([camera(x) for _ in range(count)], 0)


def despeckled(rng):
    """Each pixel is held within the range of its eight neighbours."""
    camera, ring = _camera(rng), np.arange(9).reshape(3, 3) != 4

    def expose(x):
        y = camera(x)
        return y.clip(
            *(f(y, footprint=ring) for f in (ndimage.minimum_filter, ndimage.maximum_filter))
        )

    return expose


def lanczos(rng):
    """Registered to part of a pixel, with six taps along each axis."""
    camera, places = _camera(rng), np.arange(-2, 4) - rng.uniform(0.1, 0.9, (2, 1))
    down, across = (k / k.sum() for k in np.sinc(places) * np.sinc(places / 3))
    return lambda x: ndimage.convolve1d(ndimage.convolve1d(camera(x), down, 0), across, 1)


def ringing(rng):
    """An amplifier that overshoots and swings back along the row."""
    camera, taps = _camera(rng), np.arange(10)
    kernel = rng.uniform(0.3, 0.6) ** taps * np.cos(rng.uniform(1.2, 2.6) * taps)
    return lambda x: ndimage.convolve1d(camera(x), kernel / kernel.sum(), 1)


def telegraph(rng):
    """Some pixels jump between two levels."""
    camera, share, jump = _camera(rng, 30, 300), rng.uniform(0.05, 0.3), rng.uniform(10, 40)
    return lambda x: camera(x) + jump * (rng.random(x.shape) < share)


def dead_time(rng):
    """A counter that misses photons, so that its noise is less than Poisson's."""
    gates = int(log_uniform(rng, 100, 2000))
    return lambda x: rng.binomial(gates, -np.expm1(-1.5 * (0.02 + x.clip(0))))


FAMILIES = (
    magnitude, dual_gain, companded, dithered, brightest_of_several,
    despeckled, lanczos, ringing, telegraph, dead_time,
)  # fmt: skip

"""From light to stored values, through a random chain: photons, pulses, a blur, read noise, a
filter, a tone curve, rounding. Every link is drawn from a whole family, and most are absent."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from simulator.chance import happens, log_uniform, normal, one_of

_MANY = 6  # photons, from which a skewed Gaussian stands for their count


def unchanged(values):
    return values


def counted(rng, mean):
    z = normal(rng, mean.shape)
    counts = np.rint(mean + np.sqrt(abs(mean - 5 / 36)) * z + (z * z - 1) / 6).clip(
        0
    )  # Cornish-Fisher
    few = mean < _MANY
    counts[few] = rng.poisson(mean[few])
    return counts


def separable(down, across):
    down, across = (np.divide(kernel, np.sum(kernel)) for kernel in (down, across))
    return lambda y: ndimage.convolve1d(ndimage.convolve1d(y, down, 0), across, 1)


def glow(blur, share):
    """So much of each pixel is spread over its surroundings. A negative share sharpens."""
    return lambda y: y + share * (ndimage.gaussian_filter(y, blur) - y)


def turned(rng, order):
    angle, scale = (
        rng.uniform(-0.8, 0.8),
        one_of(rng, {rng.uniform(0.8, 1.1): 4, rng.uniform(0.55, 0.8): 1}),
    )
    scale = max(scale, 0.8) if order == 0 else scale
    turn = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def warp(y):
        centre = np.divide(y.shape, 2)
        return ndimage.affine_transform(y, turn, centre - turn @ centre, order=order, mode="mirror")

    return warp


def interpolators(t):
    """For a shift by this part of a pixel."""
    cubic = [-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, t**3 - t**2]
    return {"linear": [1 - t, t], "cubic": cubic}


def short_kernel(rng):
    """A lag, a shift by part of a pixel, or any few taps."""
    kinds = interpolators(rng.random()) | {
        "lag": rng.uniform(0.02, 0.65) ** np.arange(7),
        "any": [1, *np.clip(rng.normal(0.1, 0.25) * rng.normal([1, 0, 0], 0.3), -0.35, 0.9)],
    }
    return kinds[one_of(rng, {"lag": 3, "linear": 1, "cubic": 1, "any": 2})]


def noise_filter(rng):
    """The filter, and whether it moves the scene."""
    kinds = {"along": 4, "both": 2, "glow": 2.5, "sharpen": 2, 0: 1.2, 1: 2, 3: 2.5}
    match one_of(rng, kinds):
        case "along":
            return separable([1], short_kernel(rng)), False
        case "both":
            return separable(short_kernel(rng), short_kernel(rng)), False
        case "glow":
            return glow(log_uniform(rng, 0.5, 1.2), log_uniform(rng, 0.04, 1)), False
        case "sharpen":
            return glow(log_uniform(rng, 0.6, 2), -log_uniform(rng, 0.15, 1.5)), False
        case order:
            return turned(rng, order), True


def tone_curve(rng):
    """From 0 to 1, rising."""
    power, toe, knee = rng.uniform(0.35, 0.85), log_uniform(rng, 0.003, 0.1), rng.uniform(0.5, 0.9)
    curves = {
        lambda y: np.maximum(y + toe, 1e-9) ** power: 5,
        lambda y: np.arcsinh(y / (3 * toe)) / np.arcsinh(1 / (3 * toe)): 1,
        lambda y: np.tanh(2 * power * np.maximum(y + toe, 1e-9) ** knee): 1,
        lambda y: np.where(y < knee, y, knee + 0.12 * np.tanh((y - knee) / 0.12)): 1.5,
    }
    return one_of(rng, curves)


@dataclass
class Instrument:
    """Amounts are in photons, up to the gain."""

    peak: float
    dark: float  # the share of the peak that the darkest place gets
    read: float
    gain: float
    decades: bool = False  # the scene gives the light's logarithm
    shot: bool = True
    pulse: float = 0  # the shape of a photon's gamma-distributed pulse
    looks: float = 0  # of speckle
    spread: object = unchanged  # of the photons, before the read noise
    loudness: object = None  # of the read noise, from pixel to pixel
    uneven: object = None  # of all the noise
    filter: object = unchanged
    moves: bool = False
    late: float = 0  # white noise after the filter
    curve: object = None
    curve_first: bool = True
    floor: float = -np.inf
    rounds: bool = True
    flat_field: float = 0  # the scatter of a gain reference that is divided out
    traits: set = field(default_factory=set)

    def light(self, scene):
        scene = np.clip(scene, 0, 1).astype(np.float32)
        share = self.dark ** (1 - scene) if self.decades else self.dark + (1 - self.dark) * scene
        return self.peak * share

    def analogue(self, rng, scene):
        light = self.light(scene)
        y = counted(rng, light) if self.shot else light
        if self.looks:
            y = y * rng.standard_gamma(self.looks, y.shape, np.float32) / self.looks
        if self.pulse:
            y = rng.standard_gamma(self.pulse * np.maximum(y, 0), dtype=np.float32) / self.pulse
        if self.flat_field:
            y = y * (1 + self.flat_field * normal(rng, y.shape))
        y = self.spread(y)
        if self.read:
            y = y + self.read * normal(rng, y.shape) * (
                self.loudness(rng, y.shape) if self.loudness else 1
            )
        if self.uneven:
            y = light + (y - light) * self.uneven(y.shape[1])
        y = self._toned(y) if self.curve_first else y
        y = self.filter(y)
        y = y + self.late * normal(rng, y.shape) if self.late else y
        return self.gain * (y if self.curve_first else self._toned(y))

    def stored(self, values):
        values = np.maximum(values, self.gain * self.floor)
        return values.round() if self.rounds else values

    def expose(self, rng, scene):
        return self.stored(self.analogue(rng, scene))

    def _toned(self, y):
        return self.peak * self.curve(y / self.peak) if self.curve else y


def random_instrument(rng):
    kind = one_of(
        rng,
        {"camera": 11, "pulses": 3, "counter": 1.5, "additive": 2.5, "speckle": 1, "phosphor": 2},
    )
    peak = log_uniform(rng, 30, 60000) if happens(rng, 0.85) else log_uniform(rng, 3, 300)
    dark = one_of(rng, {0: 2, log_uniform(rng, 0.003, 0.3): 6, rng.uniform(0.3, 0.9): 0.5})
    made = Instrument(
        peak, dark, log_uniform(rng, 0.5, 3 + peak**0.5 / 6), log_uniform(rng, 0.5, 12)
    )
    if kind == "pulses":
        made.peak, made.pulse = log_uniform(rng, 0.3, 400), log_uniform(rng, 0.8, 12)
        made.read, made.gain = log_uniform(rng, 0.02, 1.2), log_uniform(rng, 5, 100)
        made.dark = max(dark, 0.012 / made.peak)  # rarer pulses count as defects
    elif kind == "counter":
        made.peak, made.read, made.gain = log_uniform(rng, 0.01, 500), 0, 1
        if happens(rng, 0.3):
            made.flat_field, made.rounds = log_uniform(rng, 0.01, 0.1), False
    elif kind == "additive":
        made.shot, made.read = False, peak / log_uniform(rng, 8, 400)
        made.gain = log_uniform(rng, 0.6, 40) / made.read
    elif kind == "speckle":
        made.peak, made.dark, made.looks = 1e5, max(dark, 0.01), log_uniform(rng, 1, 60)
        made.gain = log_uniform(rng, 0.002, 0.05)
        made.curve = (lambda y: np.sqrt(np.maximum(y, 0))) if happens(rng, 0.6) else None
    elif kind == "phosphor":
        made.peak = log_uniform(rng, 30, 5000)
        made.spread = glow(
            log_uniform(rng, 0.4, 1.5), 1 if happens(rng, 0.7) else rng.uniform(0.4, 1)
        )
        made.read, made.gain = (
            made.peak**0.5 * log_uniform(rng, 0.015, 0.3),
            log_uniform(rng, 2, 15),
        )
    elif happens(rng, 0.08):
        made.peak = log_uniform(rng, 500, 2e5)
        made.decades, made.dark, made.read = (
            True,
            log_uniform(rng, 0.5, 5) / made.peak,
            rng.uniform(1, 4),
        )
    elif happens(rng, 0.12):
        made.gain = log_uniform(rng, 0.7, 4) / (made.peak / 2) ** 0.5  # few bits
    made.traits.add(kind)
    _add_faults(rng, made, kind)
    return made


def _add_faults(rng, made, kind):
    if happens(rng, {"counter": 0.05, "phosphor": 0.1}.get(kind, 0.42)):
        made.filter, made.moves = noise_filter(rng)
        made.traits.add("filtered")
        if happens(rng, 0.12):
            made.late = np.hypot(made.read, made.shot * made.peak**0.5 / 2) * log_uniform(
                rng, 0.05, 0.5
            )
    if kind in ("camera", "phosphor") and not made.decades and happens(rng, 0.16):
        made.curve, made.curve_first = tone_curve(rng), happens(rng, 0.6)
        made.gain = max(made.gain * log_uniform(rng, 0.05, 1), 2.5 / made.peak**0.5)
        made.traits.add("curved")
    elif kind != "counter" and not made.looks and happens(rng, 0.12):
        made.floor = made.read * rng.uniform(-1.5, 1)
        made.traits.add("floored")
    if happens(rng, 0.08):
        share, factor, tail = log_uniform(rng, 0.01, 0.1), rng.uniform(1.5, 5), rng.uniform(0, 0.4)
        made.loudness = lambda rng, shape: (
            np.exp(tail * normal(rng, shape))
            * np.where(rng.random(shape) < share, np.float32(factor), np.float32(1))
        )
        made.traits.add("loud pixels")
    if kind in ("camera", "additive") and not made.moves and happens(rng, 0.1):
        made.uneven = _amplifiers(rng)
        made.traits.add("uneven")
    made.rounds &= happens(rng, 0.9)


def _amplifiers(rng):
    """The noise of each column: a few amplifiers side by side, or detectors that take turns."""
    factors = np.exp(rng.uniform(0.05, 0.45) * normal(rng, rng.choice([2, 2, 3, 4, 8, 16])))
    if happens(rng, 0.55):
        return lambda width: factors[np.arange(width) * len(factors) // width]
    period = rng.choice([1, 1, 2, 8])
    return lambda width: factors[np.arange(width) // period % len(factors)]

"""Light from 0 to 1. A scene is put together from random crops of a few prepared layers, as drawing
each anew would take most of the time."""

import numpy as np
from scipy import fft, ndimage, spatial

from simulator.chance import happens, log_uniform, normal, one_of

SIDE = 640
_FY, _FX = fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)


def _field(rng, amplitude, source=None):
    spectrum = fft.rfft2(normal(rng, (SIDE, SIDE)) if source is None else source) * amplitude
    spectrum[0, 0] = 0
    values = fft.irfft2(spectrum).astype(np.float32)
    return values / values.std()


def _frequency(rng, stretched):
    angle, stretch = rng.uniform(0, np.pi), log_uniform(rng, 1, 6) if stretched else 1
    angle = angle if happens(rng, 0.7) else 0
    along, across = (
        _FX * np.cos(angle) + _FY * np.sin(angle),
        _FY * np.cos(angle) - _FX * np.sin(angle),
    )
    return np.hypot(along * stretch, across) + 1e-9


def smooth(rng):
    return _field(
        rng, (_frequency(rng, False) + log_uniform(rng, 0.001, 0.01)) ** -rng.uniform(2, 3.5)
    )


def patchy(rng):
    return _field(
        rng, (_frequency(rng, False) + log_uniform(rng, 0.002, 0.03)) ** -rng.uniform(1.5, 2.6)
    )


def texture(rng):
    """Of unit variance: fractal, grainy, woven or thready."""
    f = _frequency(rng, happens(rng, 0.3))
    kind = one_of(rng, {"fractal": 6, "grains": 2, "weave": 1, "threads": 1})
    if kind == "fractal":
        return _field(rng, (f + log_uniform(rng, 0.003, 0.06)) ** -rng.uniform(0.7, 1.9))
    if kind == "grains":
        grains = np.exp(rng.uniform(0.3, 1.6) * normal(rng, (SIDE, SIDE)))
        return _field(rng, np.exp(-((f * log_uniform(rng, 1, 8)) ** 2)), grains)
    if kind == "weave":
        pitch, angle = log_uniform(rng, 0.05, 0.4), rng.uniform(0, np.pi)
        phase = np.add.outer(np.arange(SIDE) * np.sin(angle), np.arange(SIDE) * np.cos(angle))
        phase = 2 * np.pi * pitch * phase + log_uniform(rng, 3, 40) * smooth(rng)
        return _field(rng, 1, np.tanh(rng.uniform(0.3, 3) * np.sin(phase)))
    ridges = _field(rng, np.exp(-((f * log_uniform(rng, 10, 50)) ** 2)))
    return _field(rng, 1, np.exp(-np.abs(ridges) / log_uniform(rng, 0.03, 0.3)))


def regions(rng):
    """Labels: parcels of land, or discs and boxes of all sizes that hide each other."""
    if happens(rng, 0.35):
        seeds = rng.uniform(0, SIDE, (int(log_uniform(rng, 15, 2000)), 2))
        places = np.indices((SIDE, SIDE)).reshape(2, -1).T
        nearest = spatial.KDTree(seeds).query(places, p=rng.choice([1, 2]))[1]
        return nearest.reshape(SIDE, SIDE).astype(np.int32)
    labels, boxes, least = np.zeros((SIDE, SIDE), np.int32), rng.random(), log_uniform(rng, 1.5, 20)
    crowding = np.exp(rng.uniform(0, 2) * smooth(rng)).ravel().astype(float)
    count = min(int(log_uniform(rng, 0.1, 2) * SIDE**2 / least**2 / 10), 4000)
    centres = np.divmod(rng.choice(SIDE**2, count, p=crowding / crowding.sum()), SIDE)
    for label, (y, x) in enumerate(zip(*centres, strict=True)):
        radius = min(least / np.sqrt(rng.random()), 150)
        top, left, reach = max(y - int(radius), 0), max(x - int(radius), 0), int(radius) + 1
        window = labels[top : y + reach, left : x + reach]
        dy, dx = np.ogrid[top - y : top - y + len(window), left - x : left - x + window.shape[1]]
        angle, thin = rng.normal(0, 0.7), min(log_uniform(rng, 0.1, 2), 1)
        p, q = (
            dx * np.cos(angle) + dy * np.sin(angle),
            (dy * np.cos(angle) - dx * np.sin(angle)) / thin,
        )
        distance = np.maximum(abs(p), abs(q)) * 1.2 if happens(rng, boxes) else np.hypot(p, q)
        window[distance < radius] = label + 1
    return labels


def stretched(light):
    low, high = light.min(), np.quantile(light[::3, ::3], 0.999)
    return np.clip((light - low) / max(high - low, 1e-9), 0, 1)


def optics(rng):
    """The blur in pixels. Some images are sharp to the last pixel, as after shrinking."""
    return one_of(
        rng, {rng.uniform(0.25, 0.5): 2, rng.uniform(0.5, 1): 6, log_uniform(rng, 1, 2.5): 1.5}
    )


def blurred(light, blur):
    return ndimage.gaussian_filter(light, blur, radius=int(3.5 * blur) + 2)


class Scenes:
    def __init__(self, rng):
        self._rng = rng
        counts = {smooth: 4, patchy: 5, texture: 14, regions: 6}
        self._layers = {make: [make(rng) for _ in range(n)] for make, n in counts.items()}

    def layer(self, make, shape):
        rng, layers = self._rng, self._layers[make]
        whole = np.rot90(layers[rng.integers(len(layers))], rng.integers(4))
        top, left = (rng.integers(SIDE - side + 1) for side in shape)
        return whole[top : top + shape[0], left : left + shape[1]]

    def per_region(self, labels):
        return normal(self._rng, labels.max() + 1)[labels]

    def sharp(self, shape):
        """Before the optics."""
        kinds = {self._objects: 8, self._land: 5, self._specimen: 4, self._spots: 2, self._blank: 1}
        return one_of(self._rng, kinds)(shape)

    def scene(self, shape):
        return blurred(self.sharp(shape), optics(self._rng))

    def _detail(self, shape, strength):
        """Texture whose strength varies from place to place, or hardly does."""
        spread = self._rng.uniform(0.15, 1.4)
        return strength * np.exp(spread * self.layer(patchy, shape)) * self.layer(texture, shape)

    def _objects(self, shape):
        rng, labels = self._rng, self.layer(regions, shape)
        light = rng.uniform(0.1, 0.7) * self.per_region(labels) + rng.uniform(0, 0.5) * self.layer(
            smooth, shape
        )
        usual, spread = log_uniform(rng, 0.004, 0.15), rng.uniform(0.3, 1.6)
        for _ in range(2):
            grain = self.layer(texture, shape) * np.exp(spread * self.per_region(labels))
            light += np.tanh(
                usual * grain * np.exp(rng.uniform(0, 0.7) * self.layer(patchy, shape))
            )
        if happens(rng, 0.5):  # small things on the large ones
            light += log_uniform(rng, 0.02, 0.3) * self.per_region(self.layer(regions, shape))
        light = np.exp(light) if happens(rng, 0.5) else np.tanh(rng.uniform(0.3, 1) * light)
        light = self._with_clearing(stretched(light))
        if happens(rng, 0.3):  # a faint grain on everything, as on a print
            light += log_uniform(rng, 0.001, 0.008) * self.layer(texture, shape)
        return light.clip(0, 1)

    def _land(self, shape):
        rng = self._rng
        light = self.layer(smooth if happens(rng, 0.5) else patchy, shape)
        light = light + self._detail(shape, log_uniform(rng, 0.02, 1.5))
        light = np.exp(0.3 * light / light.std()) if happens(rng, 0.5) else light
        return self._with_clearing(stretched(light))

    def _with_clearing(self, light):
        """A lake, or the sky."""
        rng = self._rng
        if not happens(rng, 0.4):
            return light
        height = self.layer(smooth, light.shape)
        inside = height < np.quantile(height[::4, ::4], log_uniform(rng, 0.02, 0.6))
        level = rng.uniform(0, 1) ** rng.choice([1, 6]) + log_uniform(rng, 0.001, 0.05) * height
        level = level + log_uniform(rng, 1e-4, 0.01) * self.layer(texture, light.shape)
        return np.where(inside, level, light).clip(0, 1)

    def _specimen(self, shape):
        rng = self._rng
        outline = self.layer(patchy if happens(rng, 0.5) else smooth, shape)
        outline = outline - np.quantile(outline[::4, ::4], rng.uniform(0, 0.9))
        inside = 1 + np.tanh(log_uniform(rng, 2, 30) * outline)
        body = np.exp(np.clip(self._detail(shape, log_uniform(rng, 0.05, 0.6)), -2, 2))
        haze = log_uniform(rng, 0.001, 0.2) * np.exp(0.4 * self.layer(smooth, shape))
        return stretched(inside * body + haze)

    def _spots(self, shape):
        rng = self._rng
        light = np.zeros(shape, np.float32)
        count = int(light.size * log_uniform(rng, 1e-4, 0.03)) + 2
        light.ravel()[rng.integers(light.size, size=count)] = rng.lognormal(
            0, rng.uniform(0.3, 1.2), count
        )
        light = blurred(light, log_uniform(rng, 0.7, 3))
        haze = log_uniform(rng, 1e-4, 0.1) * np.exp(0.4 * self.layer(smooth, shape))
        return (stretched(light) + haze).clip(0, 1)

    def _blank(self, shape):
        """A flat field, a dark frame or a ramp."""
        contrast = one_of(self._rng, {0: 1, log_uniform(self._rng, 0.01, 1): 1, 1: 2})
        return (1 - contrast) * self._rng.random() + contrast * stretched(self.layer(smooth, shape))

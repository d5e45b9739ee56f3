"""A plane with its siblings. Some show its scene, some another, and some share its noise."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from simulator.cases import Case, blemished, random_shape, truth_of
from simulator.chance import happens, log_uniform, normal, one_of
from simulator.instruments import unchanged
from simulator.scenes import blurred, optics, patchy, regions, smooth, stretched, texture
from simulator.truth import Truth

_NEAREST = [0, 1, -1, 2, -2]


def moved(light, shift, blur):
    """Behind the optics, and off by part of a pixel."""
    for axis, by in enumerate(shift):
        kernel = np.exp(-((np.arange(-6, 7) - np.clip(by, -3, 3)) ** 2) / 2 / blur**2)
        light = ndimage.correlate1d(light, kernel / kernel.sum(), axis)
    return light


def frames(rng, scenes, shape, count):
    """They drift, fade and flicker, and parts of them change."""
    scene, blur = scenes.sharp(shape), optics(rng)
    drift, jitter = (happens(rng, 0.5) * log_uniform(rng, 0.01, 0.4) for _ in range(2))
    drift, fading = rng.normal(0, drift, 2), log_uniform(rng, 0.001, 0.05)
    change = (
        happens(rng, 0.4) * log_uniform(rng, 0.005, 0.3) * np.exp(scenes.layer(patchy, shape) - 1)
    )
    for t in _NEAREST[:count]:
        light = scene * np.exp(fading * t - 0.1 + np.tanh(change * scenes.layer(texture, shape)))
        yield moved(light, t * drift + rng.normal(0, jitter, 2), blur)


def slices(rng, scenes, shape, count):
    depth, blur = log_uniform(rng, 0.6, 3), max(optics(rng), 0.5)
    outline = (
        scenes.sharp(shape) if happens(rng, 0.5) else np.exp(0.5 * scenes.layer(patchy, shape))
    )
    if happens(rng, 0.5):
        layers = np.exp(rng.uniform(0.3, 1.4) * normal(rng, (9, *shape)))
    else:
        layers = np.exp(
            0.4 * np.array([scenes.layer(texture, shape) for _ in range(9)]).clip(-5, 5)
        )
    weights = np.exp(
        -((np.arange(-4, 5) - np.array(_NEAREST[:count])[:, None]) ** 2) / 2 / depth**2
    )
    light = np.tensordot(weights.astype(np.float32), layers, 1) * outline
    light = np.array([blurred(one, blur) for one in light])
    return light / np.quantile(light[0], 0.999)


def bands(rng, scenes, shape, count):
    """Ground that mixes a few materials, in bands that are near or far apart."""
    shading, blur = scenes.sharp(shape) + log_uniform(rng, 0.01, 1), optics(rng)
    shading = shading * np.exp(
        log_uniform(rng, 0.01, 0.3) * scenes.layer(texture, shape).clip(-4, 4)
    )
    labels, apart = scenes.layer(regions, shape), log_uniform(rng, 0.02, 0.7)
    colour = np.zeros((count, *shape), np.float32)
    for _ in range(rng.integers(1, 5)):
        spectra = apart * normal(rng, (count, labels.max() + 1 if happens(rng, 0.6) else 1))
        share = 0.5 * scenes.per_region(labels) + log_uniform(rng, 0.03, 0.6) * scenes.layer(
            texture, shape
        )
        colour += spectra[:, labels % spectra.shape[1]] * np.tanh(share)
    parallax = log_uniform(rng, 0.003, 0.3)
    light = shading * np.exp(colour + apart * normal(rng, (count, 1, 1)))
    light = light / np.quantile(light[0], 0.999) * 0.7
    return [
        moved(one, rng.normal(0, parallax, 2), blur * rng.lognormal(0, parallax / 2))
        for one in light
    ]


def strangers(rng, scenes, shape, count):
    """Other scenes, or the same outline with other detail, or nothing."""
    first = scenes.scene(shape)
    yield first
    for _ in range(count - 1):
        kind = one_of(rng, {"other": 3, "outline": 1, "dark": 1})
        other = (
            stretched(scenes.layer(smooth, shape)) * 0.01 if kind == "dark" else scenes.scene(shape)
        )
        yield other * blurred(first, 4) if kind == "outline" else other


def shared_noise(rng, count):
    """How independent exposures are mixed into the planes: (planes, exposures)."""
    kind = one_of(rng, {"running": 3, "recursive": 2, "colours": 2})
    if kind == "colours":
        mixing = np.eye(count) + rng.choice([-0.6 / count, 1, 1]) * rng.uniform(
            0.1, 0.8
        ) * rng.uniform(0.3, 1, (count, count))
    else:
        taps = (
            np.ones(rng.integers(2, 7))
            if kind == "running"
            else rng.uniform(0.2, 0.85) ** np.arange(6)
        )
        starts = np.add(_NEAREST, 2) if happens(rng, 0.8) else np.arange(5)
        mixing = np.array([np.roll(np.pad(taps, (0, 4)), start) for start in starts[:count]])
    return (mixing / mixing.sum(1, keepdims=True)).astype(np.float32)


KINDS = {frames: 5, slices: 2, bands: 6, strangers: 1}


def stacks(rng, scenes, instrument, count, kinds=KINDS):
    if (
        happens(rng, 0.4)
        and "camera" in instrument.traits
        and not instrument.curve
        and not instrument.decades
    ):
        instrument.peak, instrument.gain = log_uniform(rng, 3000, 300000), log_uniform(rng, 0.1, 4)
    planes = one_of(rng, {2: 1.5, 3: 2, 4: 2, 5: 6})
    if happens(rng, 0.17):
        yield from sharing(rng, scenes, count, instrument, planes)
        return
    truth = truth_of(rng, instrument)
    for _ in range(count):
        shape, kind = random_shape(rng, 400), one_of(rng, kinds)
        unlike = rng.uniform(0, 0.8) * (kind not in (frames, slices))
        others = [
            replace(instrument, peak=instrument.peak * rng.lognormal(0, unlike))
            for _ in range(planes - 1)
        ]
        pairs = zip([instrument, *others], kind(rng, scenes, shape, planes), strict=True)
        exposed = np.array([one.analogue(rng, light) for one, light in pairs])
        pattern = 0
        if (
            kind is frames
            and instrument.read
            and not np.isfinite(instrument.floor)
            and happens(rng, 0.35)
        ):
            pattern = truth.variance(exposed[0].mean()) * log_uniform(rng, 0.02, 3)
            exposed += pattern**0.5 * normal(rng, shape)
        exposed = blemished(
            rng, instrument.stored(exposed), truth.variance(exposed[0].mean()) ** 0.5
        )
        name = "fixed pattern" if pattern else kind.__name__
        yield Case(name, exposed[0], truth, exposed[1:], pattern)


def sharing(rng, scenes, count, instrument, planes):
    mixing = shared_noise(rng, planes)
    instrument.gain *= 2  # so that what is not shared is more than rounding
    used = mixing[:1, mixing[0] != 0]

    def expose(lights, weights):
        exposures = np.array([instrument.analogue(rng, light) for light in lights])
        return instrument.stored(np.tensordot(weights, exposures, 1))

    geometry = instrument.filter if instrument.moves else unchanged
    truth = Truth(lambda ramp: expose([ramp] * used.size, used)[0], geometry)
    for _ in range(count):
        lights = list(
            one_of(rng, {frames: 2, bands: 1, slices: 0.5})(rng, scenes, random_shape(rng, 400), 3)
        )
        exposed = expose([lights[3 * i // mixing.shape[1]] for i in range(mixing.shape[1])], mixing)
        exposed = blemished(rng, exposed, truth.variance(exposed[0].mean()) ** 0.5)
        yield Case("shared noise", exposed[0], truth, exposed[1:])

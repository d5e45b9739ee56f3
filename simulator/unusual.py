"""The rare end: cameras behind any smooth filter, interpolation, curve or law of read noise."""

import numpy as np
from scipy import fft, ndimage

from simulator.chance import happens, log_uniform, normal, one_of
from simulator.instruments import random_instrument


def spectral(response):
    """`response` takes the frequencies down and across, with 1 for the highest."""

    def apply(y):
        down, across = (np.arange(n, dtype=np.float32) / n for n in y.shape)
        gain = response(down[:, None], across)
        return fft.idctn(fft.dctn(y) * (gain / gain[0, 0]))

    return apply


def _any_spectrum(rng):
    terms = rng.uniform(0.1, 0.45) * rng.normal(size=(3, 3)) / [1, 2, 4]
    terms[:2] = terms[0] if happens(rng, 0.6) else terms[:2]
    terms[rng.integers(2) * 2 :][: rng.integers(1, 3)] *= happens(rng, 0.4)

    def response(down, across):
        axes = down, across, np.hypot(down, across) / 2**0.5
        waves = (
            t * np.cos(np.pi * (k + 1) * f)
            for f, row in zip(axes, terms, strict=True)
            for k, t in enumerate(row)
        )
        return np.exp(sum(waves))

    return spectral(response)


def _band_limit(rng):
    """As after zero filling or deconvolution, which also lifts the middle frequencies."""
    cut, order, lift = (
        rng.uniform(0.45, 1.1),
        log_uniform(rng, 4, 30),
        happens(rng, 0.4) * rng.uniform(0, 3),
    )
    shape = one_of(rng, {np.hypot: 3, np.maximum: 2, lambda down, across: across + 0 * down: 1})

    def response(down, across):
        f = shape(down, across).astype(float) / cut
        return (1 + lift * f**2) / (1 + f**order)

    return spectral(response)


def _filled_in(rng):
    """Some pixels of each 2×2 are the mean of their measured neighbours."""
    measured = one_of(rng, {(1, 0, 0, 1): 3, (1, 1, 0, 0): 1.5, (1, 0, 0, 0): 2})
    measured = np.rot90(np.reshape(measured, (2, 2)), rng.integers(4)).astype(np.float32)
    kernel = np.array([[0.01, 1, 0.01], [1, 1e4, 1], [0.01, 1, 0.01]])

    def apply(y):
        has = np.tile(measured, [n // 2 + 1 for n in y.shape])[: len(y), : y.shape[1]]
        return ndimage.convolve(y * has, kernel, mode="mirror") / ndimage.convolve(
            has, kernel, mode="mirror"
        )

    return apply


def _enlarged(rng):
    scale, order = 1 / one_of(rng, {2: 1, rng.uniform(1.1, 2.2): 2}), rng.choice([1, 3])
    shift = rng.choice([0, 0.25, rng.random()])
    scales = [1 if happens(rng, 0.3) else scale, scale]

    def apply(y):
        kept = (
            (np.arange(int(n * k)) / k).astype(int) for n, k in zip(y.shape, scales, strict=True)
        )
        small = y[np.ix_(*kept)]
        return ndimage.affine_transform(small, scales, shift, y.shape, order=order, mode="mirror")

    return apply


def _any_curve(rng):
    """Smooth, and rising or falling."""
    x, toe = np.linspace(-0.5, 1.5, 400), log_uniform(rng, 0.02, 0.3)
    slope = np.exp(rng.uniform(0.1, 0.5) * np.sin(rng.uniform(2, 9) * x + rng.uniform(0, 7)))
    slope = slope * (np.maximum(x, 0) + toe) ** rng.uniform(-1, 0.5)
    curve = rng.choice([1, 1, -1]) * np.cumsum(slope) / slope[(x > 0) & (x < 1)].sum()
    return lambda y: np.interp(y, x, curve).astype(np.float32)


def unusual_instrument(rng):
    while True:
        made = random_instrument(rng)
        if made.traits in ({"camera"}, {"additive"}, {"pulses"}) and not made.decades:
            break
    changes = {
        _any_spectrum: 3,
        _band_limit: 2,
        _filled_in: 2,
        _enlarged: 1.5,
        _any_curve: 2,
        None: 1,
    }
    change = one_of(rng, changes)
    if change is None:
        tail = rng.uniform(0.2, 0.6)
        made.loudness = lambda rng, shape: np.exp(tail * normal(rng, shape))
        made.read *= log_uniform(rng, 1, 3)
    elif change is _any_curve:
        made.curve = change(rng)
    else:
        made.filter = change(rng)
        made.gain *= 1.5
    made.traits.add("unusual")
    return made

"""Is the noise white? And what does texture look like in this plane?"""

from typing import NamedTuple

import numpy as np

from noisepipe.estimators.compiled import kernel
from noisepipe.estimators.robust.blocks import BAND, BAND_SIZES, SIZE, Blocks
from noisepipe.estimators.robust.fits import INNER, LAGS, OVERLAP, fit_spectrum
from noisepipe.estimators.robust.flatness import Flatness, mean_power
from noisepipe.result import Array

_BAND = BAND[INNER]
# What texture is taken to look like where there is too little to measure: a natural scene's.
_USUAL_TEXTURE = 0.55 ** (np.add(*np.divmod(INNER, SIZE)) - 2.0)
_WHITE = np.ones(len(BAND_SIZES))
_ABOVE_LOWEST = 1.0 * (_BAND > 0)
_TO_LAGS = np.linalg.pinv(LAGS[1:])
_CLEARLY_BETTER = 40  # in χ², for four more parameters; chance gives 18 once in a thousand


class Spectrum(NamedTuple):
    """The first three are by band."""

    noise: Array  # over the noise's variance
    texture: Array
    loose_texture: Array
    correlation: tuple[float, float]  # y, x
    is_correlated: bool
    is_separable: bool
    falls_to_the_end: bool  # no white floor shows, even at the highest frequencies
    flat: Array  # the 64 coefficients' power, over the model's variance


def spectrum_of(blocks: Blocks, flatness: Flatness, is_deep: bool) -> Spectrum:
    (weight, squared), (more_weight, more_squared) = flatness.totals.tolist()
    sums = mean_power(blocks.power, flatness.flat, flatness.textured)
    whole, count = sums[0] / weight, weight**2 / squared / OVERLAP
    more_count = more_weight**2 / more_squared / OVERLAP if more_squared else 0.0
    flat, bands, texture, texture_bands = _shapes(whole, sums[1], more_weight, more_count)
    by_band = bands.tolist()

    white = fit_spectrum(flat, texture, count, True)[1].tolist()
    shape, coloured = fit_spectrum(flat, texture, count, False)
    variance, amount, down, across, misfit = coloured.tolist()
    chance = 1 / count**0.5  # about two standard errors of a ratio of bands
    falls = by_band[3] > by_band[4] * (1.25 + 1.5 * chance)
    texture_share = amount * float((texture @ _ABOVE_LOWEST) / (flat @ _ABOVE_LOWEST))
    strength = max(abs(down), abs(across))
    is_sound = variance > 0 and strength < 1
    # Texture can pass for correlation, so the more of it is left, the more correlation it takes.
    better = white[4] - misfit > _CLEARLY_BETTER * max(misfit / len(flat), 1)
    separable = is_sound and better and strength > 0.06 + 0.6 * texture_share
    # Resampling filters texture and noise alike, so white noise under texture fits as well. In
    # 8-bit pictures it is most often texture; in deeper data, as from satellites, noise.
    resampled = is_deep and is_sound and falls and min(down, across) > 0.3 and texture_share < 0.2
    # Texture varies from place to place. What is as strong everywhere is noise.
    is_even = flatness.unevenness < 1.4
    separable |= (
        is_sound and is_even and strength > 0.1 and misfit < min(white[4] - 18, 2 * len(flat))
    )
    # Sharp edges everywhere look like weak correlation. So white noise must fail as well: it
    # misfits, or it needs more texture than flat blocks usually hold.
    separable &= white[4] > 3 * len(flat) or white[1] > 0.6
    unexplained = white[4] > 4 * len(flat) and by_band[3] > by_band[4] * (1.15 + 1.5 * chance)
    even = (falls or unexplained) and (is_even or white[1] > 1.3) and by_band[1] > by_band[3]
    fits = separable and misfit < 5 * len(flat)
    if fits or ((separable or resampled) and not even):
        noise = np.maximum(_by_band(shape), 1e-3)
    elif even:
        noise, down, across = _as_measured(np.maximum(flat - min(amount, 0.5) * texture, flat / 3))
    else:
        noise = _WHITE
        down, across = (
            (down, across) if is_sound and (falls or strength < 0.15) else (np.nan, np.nan)
        )

    return Spectrum(
        noise,
        texture_bands,
        _loosened(texture_bands, bands, noise, chance),
        (down, across),
        bool(separable or resampled or even),
        bool(fits),
        falls,
        whole,
    )


@kernel
def _shapes(
    whole: Array, textured: Array, weight: float, count: float
) -> tuple[Array, Array, Array, Array]:
    """The flat blocks' spectrum and texture's, each by inner coefficient and by band."""
    flat, texture = np.empty(len(INNER)), np.empty(len(INNER))
    for k in range(len(INNER)):
        flat[k] = whole[INNER[k]]
    mean = flat.sum() / len(flat)
    for k in range(len(INNER)):
        texture[k] = _USUAL_TEXTURE[k] * mean
        if count > 9:  # three standard errors of the usual shape steady a weak measurement
            texture[k] = textured[INNER[k]] / weight - flat[k] + texture[k] * (3 / count**0.5)
    bands, texture_bands, lowest = _by_band(flat), _by_band(texture), np.inf
    for band in range(len(bands)):  # texture does not rise with frequency
        texture_bands[band] = lowest = min(lowest, max(texture_bands[band], 1e-6 * bands[-1]))
    for k in range(len(INNER)):
        texture[k] = max(texture[k], 0.3 * texture_bands[_BAND[k]])
    return flat, bands, texture, texture_bands


@kernel
def _by_band(inner: Array) -> Array:
    means = np.zeros(len(BAND_SIZES))
    for k in range(len(inner)):
        means[_BAND[k]] += inner[k] / BAND_SIZES[_BAND[k]]
    return means


@kernel
def _loosened(texture: Array, flat: Array, noise: Array, chance: float) -> Array:
    """Texture's shape at its flattest: that of the flat blocks' own excess, if they have much."""
    excess = np.maximum(flat - noise * (flat[-1] / noise[-1]) * (1 + 2 * chance), 0)
    if not excess[1] > 0.2 * flat[1]:
        return texture
    return np.maximum(texture, excess * (texture[1] / max(excess[1], 1e-6 * flat[-1])))


def _as_measured(noise: Array) -> tuple[Array, float, float]:
    """For noise that no short separable filter explains, as after demosaicing or compression."""
    inner = noise.reshape(SIZE - 1, SIZE - 1)
    variance = np.pad(inner, ((1, 0), (1, 0)), "edge").mean()
    down, across = (_TO_LAGS @ inner.mean(axis=axis) for axis in (1, 0))
    return _by_band(noise) / variance, down[1] / down[0], across[1] / across[0]

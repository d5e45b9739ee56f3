"""Noise that is not white, not Gaussian, or not the same everywhere."""

import numpy as np
import pytest
from scipy import ndimage, optimize

from noisepipe import estimate
from noisepipe.cli.demo_archive import scene

SHAPE = (384, 512)
SCENE = scene(SHAPE, np.random.default_rng(1))
SMOOTH = ndimage.gaussian_filter(SCENE, 20)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def assert_right(found, true, within=0.03):
    assert (found.status, found.sigma) == ("ok", pytest.approx(true, rel=within))
    assert found.sigma_low / 1.01 < true < found.sigma_high * 1.01


@pytest.mark.parametrize(("shape", "photons"), [(1, 0.3), (1, 30), (6, 0.3), (6, 30)])
def test_pulses_are_noise_and_not_outliers(rng, shape, photons):
    image = rng.gamma(shape * rng.poisson(photons * (0.2 + SCENE)), 40 / shape) + rng.normal(
        500, 6, SHAPE
    )
    found = estimate(image.round())
    assert_right(found, np.sqrt(40 * (1 + 1 / shape) * (found.level - 500) + 36))


@pytest.mark.parametrize("electrons", [0.05, 1])
def test_sparse_counts_after_a_gain_reference(rng, electrons):
    found = estimate(rng.poisson(electrons, SHAPE) * rng.normal(1, 0.04, SHAPE))
    assert_right(found, np.sqrt(found.level))


def test_clipped_black(rng):
    def expose(light):
        return rng.normal(3 * rng.poisson(light), 8).round().clip(0)

    found = estimate(expose(20 * SCENE**3))
    assert found.level < 40
    light = optimize.brentq(
        lambda x: expose(np.full(SHAPE, x)).mean() - found.level, 0, 20, xtol=0.05
    )
    assert found.sigma == pytest.approx(expose(np.full(SHAPE, light)).std(), rel=0.03)


def test_levels_over_five_decades(rng):
    found = estimate(rng.normal(rng.poisson(10 ** (5 * SCENE)), 2).round())
    assert_right(found, np.sqrt(found.level + 4))
    np.testing.assert_allclose(found.curve.sigma[:6], np.sqrt(found.curve.level[:6] + 4), 0.06)


def test_a_tone_curve(rng):
    found = estimate(40 * rng.poisson(50 + 2000 * SCENE) ** 0.4)
    photons = (found.level / 40) ** 2.5
    assert found.sigma == pytest.approx(0.4 * found.level / photons**0.5, rel=0.03)


@pytest.mark.parametrize("blur", [0.5, 0.8, 1.2])
def test_shot_noise_behind_a_phosphor(rng, blur):
    def expose(light):
        return rng.normal(ndimage.gaussian_filter(10.0 * rng.poisson(light), blur), 8)

    found = estimate(expose(100 + 300 * SMOOTH).round())
    assert "correlated" in found.flags
    assert_right(found, expose(np.full(SHAPE, found.level / 10)).std(), 0.05)


@pytest.mark.parametrize(
    "loud",
    [np.s_[:, 256:], np.s_[::2], np.s_[:, np.arange(512) % 16 < 8]],
    ids=["halves", "rows", "bars"],
)
def test_unequal_amplifiers_give_the_root_mean_square_and_a_flag(rng, loud):
    noise = rng.normal(0, 10, SHAPE)
    noise[loud] *= 1.8
    found = estimate(1000 + noise)
    assert "uneven" in found.flags
    assert found.sigma == pytest.approx(noise.std(), rel=0.03)


def test_noisy_pixels_count(rng):
    noise = rng.normal(0, 4, SHAPE) * np.where(rng.random(SHAPE) < 0.03, 4, 1)
    assert_right(estimate((100 + 300 * SMOOTH + noise).round()), noise.std())


@pytest.mark.parametrize(("dtype", "fill"), [("float32", 0), ("int16", 0), ("int16", -7)])
def test_undeclared_fill_amid_the_values(rng, dtype, fill):
    image = rng.normal(0, 20, SHAPE).round(2 if dtype == "float32" else 0).astype(dtype)
    image[::17] = image[:, 5::23] = fill
    assert_right(estimate(image), 20)


@pytest.mark.parametrize("sites", [[[0.93, 1], [1, 0.96]], [[0.5, 1], [1, 0.7]]])
def test_a_mosaic_that_nothing_declares(rng, sites):
    light = (100 + 2000 * SMOOTH) * np.tile(sites, np.floor_divide(SHAPE, 2))
    found = estimate(rng.normal(2 * rng.poisson(light), 3).round())
    assert_right(found, np.sqrt(2 * found.level + 9))
    assert found.a == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize("sigma", [0.7, 1.5])
def test_a_quiet_band_is_not_called_drawn(rng, sigma):
    found = estimate((4000 * SMOOTH + rng.normal(0, sigma, SHAPE)).round())
    assert_right(found, np.sqrt(sigma**2 + 1 / 12))

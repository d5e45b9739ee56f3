import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image, ImageDraw
from scipy import fft, ndimage
from support import exposed, flat, ramp

from noisepipe import add_noise, estimate
from noisepipe.cli.demo_archive import scene
from noisepipe.estimators.robust.blocks import BAND, as_grid
from noisepipe.estimators.robust.evidence import Evidence
from noisepipe.estimators.robust.pixels import Pixels

SHAPE = (384, 512)
SCENE = scene(SHAPE, np.random.default_rng(1))
NOISY = add_noise(SCENE * 3000 + 100, 2, 25, seed=0)


def normal(sigma, shape=SHAPE, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def sprinkled(share, seed=0):
    return np.random.default_rng(seed).random(SHAPE) < share


def test_band_power_is_that_of_the_orthonormal_dct():
    image = flat((37, 50), dtype=float)
    evidence = Evidence(Pixels(image, np.nan, np.inf))
    windows = sliding_window_view(evidence.values.scaled(image), (8, 8))[::4, ::4]
    power = (fft.dctn(windows, axes=(2, 3), norm="ortho") ** 2).reshape(*windows.shape[:2], 64)
    for band, found in enumerate(evidence.blocks.bands):
        expected = power[..., band == BAND].mean(-1)
        np.testing.assert_allclose(as_grid(found, evidence.blocks.pitch), expected, atol=1e-4)
    assert np.count_nonzero(~np.isnan(evidence.blocks.level)) == expected.size


@pytest.mark.parametrize(
    ("image", "flags"),
    [
        (NOISY, ()),
        (NOISY + sprinkled(0.003) * np.abs(normal(8000)), ()),
        (NOISY + normal(40, (384, 1)) + normal(25, (1, 512)), ()),
        (np.where(np.tri(*SHAPE, -50), -3.4e38, NOISY).astype("float32"), ()),
        (np.where(sprinkled(0.005), np.nan, NOISY), ()),
        (NOISY.clip(900, 2300), ("clipped",)),
        (np.where(NOISY < 2200, NOISY, 2200 + 300 * np.tanh((NOISY - 2200) / 300)), ("clipped",)),
    ],
    ids=["plain", "hot pixels", "stripes", "undeclared fill", "holes", "clipped", "soft"],
)
def test_what_archives_hold(image, flags):
    found = estimate(image)
    assert (found.status, found.flags) == ("ok", flags)
    assert abs(found.a - 2) < min(3 * found.a_error, 0.2)
    true = np.sqrt(2 * found.level + 25)
    assert abs(found.sigma - true) < min(3 * found.sigma_error, 0.025 * true)


@given(exponent=st.floats(-12, 12), shift=st.floats(-1e5, 1e5), seed=st.integers(0, 9))
def test_scaling_and_shifting_the_input_scales_and_shifts_the_result(exponent, shift, seed):
    image, k = exposed(SCENE[:200, :250] * 3000, seed=seed).astype(float), 10**exponent
    plain, moved = estimate(image), estimate((image + shift) * k)
    assert moved.flags == plain.flags
    assert moved.sigma / k == pytest.approx(plain.sigma, rel=1e-4)
    assert moved.a / k == pytest.approx(plain.a, rel=1e-3)
    assert moved.level / k - shift == pytest.approx(plain.level, rel=1e-4)
    assert moved.b / k**2 + moved.a / k * shift == pytest.approx(plain.b, abs=1)


@pytest.mark.parametrize("chunks", [(333, 500), (64, 1100), (900, 61)])
def test_a_sampled_plane_does_not_depend_on_its_chunks(chunks):
    image = exposed(ramp((900, 1100)))
    whole, chunked = (estimate(p, sample=1 << 17) for p in (image, da.from_array(image, chunks)))
    assert (chunked.a, chunked.b) == (whole.a, whole.b)
    assert whole.a == pytest.approx(2, rel=0.04)


def test_a_nearly_empty_large_plane_is_searched():
    image = np.zeros((3000, 3000), "uint16")
    image[1570:1670, 100:230] = flat((100, 130))
    assert estimate(image, sample=1 << 16).sigma == pytest.approx(10, rel=0.04)


@pytest.mark.parametrize("corner", [(1203, 2510), (4660, 37)])
def test_a_small_lake_in_a_large_scene_is_found(corner):
    rng = np.random.default_rng(0)
    strength = np.exp(ndimage.gaussian_filter(normal(12, (1000, 1000), 1), 12, mode="wrap"))
    land = 2000 + strength * ndimage.gaussian_filter(normal(500, (1000, 1000), 2), 0.7, mode="wrap")
    light = np.tile(land.astype("f4"), (5, 5))
    light[tuple(slice(at, at + 223) for at in corner)] = 600  # 0.2%
    found = estimate((light + 8 * rng.standard_normal(light.shape, "f4")).round().astype("uint16"))
    assert (found.status, found.sigma) == ("ok", pytest.approx(8, rel=0.03))


@pytest.mark.parametrize("seed", range(4))
def test_a_crop_moves_sigma_by_less_than_its_interval(seed):
    rng = np.random.default_rng(seed)
    image = exposed(scene((1100, 1200) if seed else SHAPE, rng) * 3000, seed=seed)
    whole = estimate(image)
    for top, left, bottom, right in rng.integers(1, 8, (3, 4)):
        assert whole.sigma_low < estimate(image[top:-bottom, left:-right]).sigma < whole.sigma_high


def test_the_interval_holds_the_spread_over_seeds():
    found = [estimate(flat((80, 80), seed=seed, dtype=float)) for seed in range(150)]
    sigma, error = np.array([(one.sigma, one.sigma_error) for one in found]).T
    assert sigma.mean() == pytest.approx(10, rel=0.005)
    assert 0.5 < sigma.std() / error.mean() < 1.1  # the error allows for more than chance
    assert {(one.a, one.a_error) for one in found} == {(0, None)}
    assert np.mean([one.flags == ("narrow_range",) for one in found]) > 0.97


@pytest.mark.parametrize("photons", [0.1, 1, 5])
def test_few_photons(photons):
    found = estimate(np.random.default_rng(0).poisson(2 * photons * SCENE).astype("uint8"))
    assert (found.status, found.a) == ("ok", pytest.approx(1, rel=0.04))
    assert found.sigma == pytest.approx(np.sqrt(found.level), rel=0.02)


@pytest.mark.parametrize("sigma", [0.15, 0.3])
def test_noise_below_one_count(sigma):
    clean = 100 + 3 * SCENE
    image = (clean + normal(sigma)).round()
    found = estimate(image)
    assert "quantized" in found.flags
    assert found.sigma == pytest.approx((image - clean).std(), rel=0.12)


@pytest.mark.parametrize("across", [[0.8, 0.2], [0.5, 0.5], [1, -0.3]])
def test_correlated_noise_is_corrected_and_reported(across):
    noise = ndimage.convolve1d(normal(20), across, axis=1)
    found = estimate(500 * SCENE + noise)
    assert "correlated" in found.flags
    assert found.sigma == pytest.approx(noise.std(), rel=0.05)
    rho = across[0] * across[1] / np.dot(across, across)
    assert found.diagnostics["correlation_x"] == pytest.approx(rho, abs=0.03)
    assert found.diagnostics["correlation_y"] == pytest.approx(0, abs=0.07)


def test_stripes_are_measured():
    found = estimate(normal(10) + normal(30, (1, 512)) + normal(6, (384, 1))).diagnostics
    assert (found["column_stripes"], found["row_stripes"]) == pytest.approx((30, 6), rel=0.15)


def test_the_valid_range_ends_below_soft_saturation():
    image = np.where(NOISY < 2200, NOISY, 2200 + 300 * np.tanh((NOISY - 2200) / 300))
    assert 1900 < estimate(image).diagnostics["level_max"] < 2350


def test_speckle_is_nonlinear_and_its_curve_is_right():
    found = estimate((SCENE * 100 + 5) * np.random.default_rng(0).gamma(16, 1 / 16, SHAPE))
    assert (found.status, "nonlinear" in found.flags) == ("suspect", True)
    np.testing.assert_allclose(found.curve.sigma, found.curve.level / 4, rtol=0.1)


def test_texture_throughout_is_an_upper_bound():
    strength = np.exp(ndimage.gaussian_filter(normal(25, seed=2), 12))
    found = estimate(strength * ndimage.gaussian_filter(normal(300, seed=1), 0.6) + normal(3))
    assert (found.status, "textured" in found.flags) == ("suspect", True)
    assert found.sigma > 3


def test_a_field_cut_by_its_floor_is_suspect():
    found = estimate(normal(10).round().clip(0))
    assert (found.status, "clipped" in found.flags) == ("suspect", True)


def text():
    page = Image.new("L", SHAPE[::-1], 255)
    for line in range(32):
        ImageDraw.Draw(page).text((5, 12 * line), f"Line {line} of a rendered page. " * 4, fill=0)
    return np.array(page)


@pytest.mark.parametrize(
    "image",
    [
        SCENE > 0.5,
        sprinkled(0.5),
        (SCENE * 12).astype("uint16"),
        SCENE,
        (SCENE * 255).astype("uint8"),
        (SCENE * 60000).astype("uint16"),
        ramp().astype("float32"),
        text(),
        np.kron(NOISY[:128, :170], np.ones((3, 3))),
        ndimage.distance_transform_edt(~sprinkled(0.01), return_indices=True)[1].sum(0) * 97 % 251,
    ],
)
def test_graphics_masks_and_labels_are_not_ok(image):
    assert estimate(image).status != "ok"


def test_the_weight_map_shuns_texture():
    image = normal(10)
    image[:, 256:] += ndimage.gaussian_filter(normal(200, (384, 256), seed=1), 1)
    weight = estimate(image, maps=True).maps.weight
    assert weight.sel(x=slice(0, 240)).mean() > 0.6 > 0.3 > weight.sel(x=slice(270, None)).mean()

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy import ndimage
from support import exposed, flat, ramp, rows, run

from noisepipe import estimate
from noisepipe.estimators.ni import windows
from noisepipe.estimators.ni.model import HURST, RATIOS, differences, model, quadratic_forms

POINTS = [(t, s) for t in range(-3, 4) for s in range(-3, 4) if (t, s) != (0, 0)]
both = pytest.mark.parametrize("method", ["ni-dct", "ni-fbm"])


def covariance(amplitude, hurst, sigma):
    """Eqs. 2 and 3, one entry at a time."""

    def power(t, s):
        return (t * t + s * s) ** hurst

    texture = [
        [(power(t, s) + power(u, v) - power(t - u, s - v)) / 2 for u, v in POINTS]
        for t, s in POINTS
    ]
    return amplitude**2 * np.array(texture) + sigma**2 * (np.eye(48) + np.ones((48, 48)))


def simulated_windows(amplitude, hurst, count):
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(np.zeros(48), covariance(amplitude, hurst, 1), count)
    return np.insert(values, 24, 0, axis=1).astype("float32")


def half_textured():
    texture = ndimage.gaussian_filter(flat((280, 350), 400, 1, float, level=0), 1.2)
    texture[:, :175] = 0
    return texture + flat((280, 350), 8, dtype=float)


@pytest.mark.parametrize(("h", "r"), [(2, 8), (5, 12), (9, 18)])
def test_likelihood_and_fisher_information_equal_the_dense_ones(h, r):
    sigma = 1.7
    theta = np.array([RATIOS[r] * sigma, HURST[h], sigma])
    dense, tables = covariance(*theta), model(7)
    window = simulated_windows(1, 0.5, 1)
    y = differences(window)[0]
    expected = y @ np.linalg.solve(dense, y) + np.linalg.slogdet(dense)[1] - np.log(49)
    found = quadratic_forms(window, 7)[0, h, r] / sigma**2 + tables.log_determinant[h, r]
    assert found + 48 * np.log(sigma**2) == pytest.approx(expected, rel=1e-4)

    slopes = [
        np.linalg.solve(dense, covariance(*theta + step) - covariance(*theta - step)) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    (xx, xh, xn), (_, _, hn), (_, _, nn) = [[np.trace(p @ q) / 2 for q in slopes] for p in slopes]
    determinant = xx * nn - xn**2
    assert tables.variance[h, r] * sigma**2 == pytest.approx(xx / determinant, rel=1e-3)
    bias = (hn * xx - xn * xh) / determinant
    assert tables.sensitivity[h, r] * sigma == pytest.approx(bias, rel=1e-3)


@pytest.mark.parametrize(("h", "r"), [(5, 10), (8, 13)])
def test_the_bound_is_the_monte_carlo_spread(h, r):
    pixels = simulated_windows(RATIOS[r], HURST[h], 4000)
    described = np.zeros((1, 4000, windows.DESCRIPTION), "float32")
    described[0, :, 3:] = quadratic_forms(pixels, 7).reshape(4000, -1)
    state = windows.judge(described, np.full((1, 4000), HURST[h], "float32"), 7, 1, 0, np.inf)
    bound = np.sqrt(model(7).variance[h, r])
    assert state[0, :, windows.FBM_SIGMA].std() == pytest.approx(bound, rel=0.15)
    assert np.median(state[0, :, windows.BOUND]) == pytest.approx(bound, rel=0.1)


@both
def test_the_map_finds_the_flat_half_from_any_start(method):
    found, *others = (
        estimate(half_textured(), method, maps=True, initial_sigma=s) for s in (None, 4, 16)
    )
    assert (found.status, found.a, found.sigma) == ("ok", 0, pytest.approx(8, rel=0.04))
    assert [other.sigma for other in others] == pytest.approx([found.sigma] * 2, rel=0.005)
    assert found.maps.ni[:, :25].mean() > 0.8 > 0.05 > found.maps.ni[:, 25:].mean()
    assert found.maps.ni.mean() == pytest.approx(found.diagnostics["ni_fraction"])
    assert 0 < found.diagnostics["bound"] < 0.1


def test_maps_stay_chunked_and_equal_the_whole():
    whole = estimate(half_textured(), "ni-dct", maps=True).maps
    chunked = estimate(da.from_array(half_textured(), (100, 93)), "ni-dct", maps=True).maps
    assert chunked.hurst.data.npartitions == 12
    xr.testing.assert_allclose(whole, chunked, rtol=1e-3, atol=1e-2)


@both
def test_a_plane_with_no_ni_window_is_an_upper_bound(method):
    texture = ndimage.gaussian_filter(flat((140, 140), 4000, 1, float, level=0), 1)
    found = estimate(texture + flat((140, 140), 1, dtype=float), method)
    assert (found.status, "textured" in found.flags) == ("suspect", True)
    assert found.sigma > 0.8


def test_clipped_windows_are_rejected():
    image = (flat((280, 350), dtype=float, level=0) + ramp((280, 350), 150, 290)).clip(0, 255)
    assert estimate(image.round().astype("uint8"), "ni-dct").sigma == pytest.approx(10, rel=0.03)


def test_signal_dependent_noise_is_not_passed_off_as_additive():
    halves = np.hstack([flat((200, 200), 10, level=200), flat((200, 200), 14, level=900)])
    assert "signal_dependent" in estimate(halves, "ni-dct").flags
    assert estimate(exposed(ramp(low=0)), "ni-dct").status == "suspect"


def test_passes_over_the_pixels_are_bounded():
    reads = []
    lazy = da.from_array(half_textured(), 200).map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    estimate(lazy, "robust")
    check = len(reads) / lazy.npartitions
    reads.clear()
    steps = estimate(lazy, "ni-dct").diagnostics["iterations"]
    assert len(reads) / lazy.npartitions <= 5 + steps + check
    reads.clear()
    estimate(lazy, "pca")
    assert len(reads) / lazy.npartitions == 2 + check


def test_run_writes_the_maps(archive, out):
    tifffile.imwrite(archive / "a.tif", half_textured())
    run(archive, out, methods=["ni-dct"], options={"ni-dct": {"maps": True}}, chunk=200)
    maps = xr.open_zarr(out / rows(out)[0]["maps_store"])
    assert {"ni", "hurst", "amplitude"} <= set(maps)
    assert float(maps.ni.mean()) == pytest.approx(rows(out)[0]["diagnostics"]["ni_fraction"])

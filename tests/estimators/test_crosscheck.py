"""The papers' methods are `ok` where their assumptions hold, and only there."""

import numpy as np
import pytest
from scipy import ndimage
from support import exposed, flat, ramp

from noisepipe import estimate

each = pytest.mark.parametrize("method", ["percentile", "pca", "ni-dct", "ni-fbm"])


@each
def test_white_noise_is_ok_with_a_narrow_interval_that_holds_the_truth(method):
    found = estimate(exposed(ramp((320, 320), 500, 900), a=0, b=100), method)
    assert found.status == "ok"
    assert 9.3 < found.sigma_low < 10 < found.sigma_high < 10.7
    assert found.sigma_low <= found.sigma <= found.sigma_high
    assert abs(found.sigma - 10) < 2 * found.sigma_error


@each
def test_correlation_along_one_axis_is_not_ok(method):
    kernel = np.array([[0.8, 0.2]])
    found = estimate(ndimage.convolve(flat((320, 320), dtype=float), kernel), method)
    truth = 10 * np.linalg.norm(kernel)
    assert (found.status, "correlated" in found.flags) == ("suspect", True)
    assert found.sigma_low < truth < found.sigma_high


@pytest.mark.parametrize("method", ["percentile", "ni-dct", "ni-fbm"])
def test_a_figure_that_holds_only_for_the_background_is_not_ok(method):
    y, x = np.indices((384, 384)) - 192
    clean = 100 + 3000 * np.exp(-(x**2 + y**2) / 1500)
    found = estimate(exposed(clean, a=2, b=0), method)
    assert found.sigma == pytest.approx(np.sqrt(2 * found.level), rel=0.05)
    assert (found.status, "unconfirmed" in found.flags) == ("suspect", True)


def test_subtracted_rounding_is_no_disagreement():
    found = estimate(flat((469, 704), sigma=0.8), "percentile", subtract_quantization=True)
    assert found.diagnostics["from_robust"] < 0.03
    assert found.sigma_high < np.sqrt(0.8**2 + 1 / 12)


def test_a_plane_that_cannot_be_checked_has_no_interval():
    found = estimate(flat((12, 3000)), "percentile")
    assert (found.status, found.sigma_high, "unconfirmed" in found.flags) == ("suspect", None, True)

from typing import get_args

import literal_percentile as literal
import numpy as np
import pytest
from scipy import ndimage
from support import exposed, flat, ramp

from noisepipe import Curve, estimate
from noisepipe.estimators.percentile import curve as curves
from noisepipe.estimators.percentile.blocks import Blocks, block_statistics
from noisepipe.estimators.percentile.correction import correction_factor, simulate
from noisepipe.estimators.percentile.stencils import Prefilter, stencil
from noisepipe.estimators.plane import Tile


def percentile(plane, **options):
    return estimate(plane, "percentile", **options)


@pytest.mark.parametrize("prefilter", get_args(Prefilter))
def test_the_kernel_equals_the_literal_method(prefilter):
    image = flat((50, 61), sigma=1, level=3, dtype="float32")
    tile = Tile(image, (0, 0), range(50), range(61))
    found = block_statistics(tile, Blocks(prefilter, size=8, stride=1, scale=0))
    expected = literal.blocks(image.astype(float), stencil(prefilter), 8)
    assert np.linalg.norm(stencil(prefilter)) == pytest.approx(1)
    np.testing.assert_allclose(found, expected, rtol=2e-4)


def test_the_curve_equals_the_literal_method():
    image = exposed(ramp())
    options = {"prefilter": "dct5", "block_size": 7, "percentile": 5}
    found = percentile(image, **options, bins=4, filter_iterations=0, equal_pixels="keep").curve
    level, sigma = literal.curve(image.astype(float), stencil("dct5"), 7, 5, bins=4)
    np.testing.assert_allclose(found.level, level, rtol=0.02)
    np.testing.assert_allclose(found.sigma, sigma * correction_factor("dct5", 7, 5), rtol=0.01)
    assert np.ptp(found.count) < 0.1 * found.count.mean()


def test_the_correction_factor_is_the_papers():
    assert correction_factor("laplace3", 21, 0.5) == pytest.approx(1.2086, rel=0.01)
    assert simulate("laplace3", 21, [0.5], planes=1)[0] == pytest.approx(1.2086, rel=0.01)


def test_flat_noise_is_recovered_without_bias():
    found = [percentile(flat((469, 704), 5, seed, "float32")).sigma for seed in range(12)]
    assert np.mean(found) == pytest.approx(5, rel=0.01)


def test_a_combination_outside_the_table_is_simulated():
    found = percentile(flat((400, 400), dtype="float32"), block_size=9, percentile=2)
    assert found.sigma == pytest.approx(10, rel=0.03)


def test_a_and_b_follow_the_curve():
    found = percentile(exposed(ramp((900, 1200)), a=2, b=400))
    assert (found.status, found.a) == ("ok", pytest.approx(2, rel=0.05))
    assert found.sigma == pytest.approx(np.sqrt(2 * found.level + 400), rel=0.03)


def test_saturated_and_constant_regions_are_left_out():
    image = flat((500, 600))
    image[:150], image[-100:, :300] = 4095, 1000
    assert percentile(image).sigma == pytest.approx(10, rel=0.03)
    assert percentile(image, equal_pixels="any").sigma == pytest.approx(10, rel=0.03)
    assert (
        percentile(image, equal_pixels="keep").curve.count.sum()
        > percentile(image).curve.count.sum()
    )


def test_noise_that_changes_within_a_bin_is_flagged():
    image = exposed(ramp((400, 500), 5, 3000), b=1)
    assert "signal_dependent" in percentile(image, bins=2).flags
    assert percentile(image, bins=12).flags == ()


def test_quantisation_noise_can_be_subtracted():
    image = flat((469, 704), sigma=0.8)
    with_it, without = (percentile(image, subtract_quantization=s).sigma for s in (False, True))
    assert with_it**2 - without**2 == pytest.approx(1 / 12, rel=0.02)


def test_the_coherence_error_tells_white_from_blurred_noise():
    white = flat((800, 800), dtype="float32")
    errors = [
        percentile(image, scales=2).diagnostics["coherence_error_1"]
        for image in (white, ndimage.gaussian_filter(white, 0.6))
    ]
    assert errors[0] < 0.1 < 1 < errors[1]


def test_filtering_lowers_a_peak_and_keeps_a_line():
    level = np.arange(30.0) * 2
    line = Curve(level, 1 + level / 10, np.ones(30))
    peaked = line._replace(sigma=line.sigma + 3 * (level == 30))
    np.testing.assert_allclose(curves.filtered(line, 7, 5).sigma, line.sigma)
    assert np.abs(curves.filtered(peaked, 7, 5).sigma - line.sigma).max() < 0.5

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats
from support import exposed, flat, ramp

from noisepipe import add_noise, estimate
from noisepipe.engine import plane_of
from noisepipe.estimators.pca.scores import Transform, every_block, masked_blocks, ranked
from noisepipe.estimators.plane import Limits


def literal_scores(image, angle, columns, chosen=slice(None)):
    """Eqs. 30 and 12 to 15 on stacked blocks: the scores, first component first."""
    stabilised = 2 / np.cos(angle) * np.sqrt(image.astype(float) * np.cos(angle) + np.sin(angle))
    vectors = sliding_window_view(stabilised, (6, 6))[..., columns].reshape(-1, 18)[chosen]
    basis = np.linalg.eigh(np.cov(vectors.T))[1][:, ::-1]
    return (vectors - vectors.mean(axis=0)) @ basis


def test_ranking_scores_and_kurtosis_equal_those_of_stacked_blocks():
    image = (exposed(ramp((70, 90))) / 1000).astype("float32")
    blocks = plane_of(image, Limits()).map_windows(lambda t: masked_blocks(t, 6, 1), 6, 1, 6, 36)
    sets = ranked(every_block(blocks, Transform(0, 1)), 0.3, 4, [1000, 3000])
    angles = [0.05, 0.7, 1.5]
    kurtosis, found = sets.kurtosis(angles)
    texture = (literal_scores(image, 0.3, slice(1, None, 2))[:, 3:] ** 2).sum(axis=1)  # eq. 19
    for j, size in enumerate((1000, 3000)):
        assert size <= found.count[0, j] <= size * 1.02
        chosen = np.argsort(texture)[: int(found.count[0, j])]
        for i, angle in enumerate(angles):
            last = literal_scores(image, angle, slice(0, None, 2), chosen)[:, -1]
            assert found.variances[i, j, 0] == pytest.approx(last.var(ddof=1), rel=1e-4)
            assert kurtosis[i, j] == pytest.approx(stats.kurtosis(last), abs=1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_pedestal_at_any_scale(scale):
    image = add_noise(ramp((300, 400), 2050, 5000), 2, 9 - 4096, 2048, seed=0) * scale
    found = estimate(image, "pca")
    assert (found.status, found.diagnostics["converged"]) == ("ok", 1)
    assert found.a == pytest.approx(2 * scale, rel=0.12)
    assert found.b < 0
    assert found.sigma / scale == pytest.approx(np.sqrt(2 * found.level / scale - 4087), rel=0.03)
    assert {"iterations", "blocks", "kurtosis"} <= found.diagnostics.keys()


def test_stochastic_texture_is_ranked_out():
    clean = ramp((300, 400))
    clean[:150] += ndimage.gaussian_filter(flat((150, 400), 400, 1, float, level=0), 0.5)
    found = estimate(exposed(clean.clip(0)), "pca")
    assert found.sigma == pytest.approx(np.sqrt(2 * found.level + 25), rel=0.05)
    assert found.diagnostics["blocks"] < 0.6 * clean.size


def test_a_flat_plane_has_no_slope():
    found = estimate(flat((200, 200)), "pca")
    assert (found.a, found.a_error, found.flags) == (0, None, ("narrow_range",))


def test_a_skewed_flat_field_gets_no_slope_from_cutting_off_its_dark_pixels():
    spots = np.random.default_rng(1).random((400, 400)) < 0.001
    clean = 500 + 500 * ndimage.gaussian_filter(spots * 1.0, 2)
    found = estimate(add_noise(clean, 0, 25, seed=0), "pca")
    assert (found.a, found.sigma) == (0, pytest.approx(5, rel=0.03))


def test_no_convergence_is_suspect():
    found = estimate(exposed(ramp((150, 200))), "pca", max_iterations=1)
    assert (found.status, "not_converged" in found.flags) == ("suspect", True)

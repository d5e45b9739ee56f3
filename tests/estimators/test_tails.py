import numpy as np
import pytest
from support import flat, ramp

from noisepipe import add_noise, estimate
from noisepipe.cli.demo_archive import scene

SHAPE = (600, 700)
SCENE = scene(SHAPE, np.random.default_rng(1))


@pytest.mark.parametrize(
    "photons", [1000 * SCENE, 5 * SCENE, 10 * SCENE, np.full(SHAPE, 5.0), np.full(SHAPE, 5000.0)]
)
@pytest.mark.parametrize("read", [2, 30])
def test_poisson_gaussian_noise_has_the_models_tails(photons, read):
    image = add_noise(100 + 20 * photons, 20, read**2 - 2000, 100, seed=0).round()
    known, unknown = (estimate(image, "tails", black_level=black) for black in (100, None))
    assert known.diagnostics["tail_ratio"] == pytest.approx(1, abs=0.05)
    assert "heavy_tails" not in known.flags + unknown.flags
    assert known.diagnostics["qq_data_0.99"] == pytest.approx(
        known.diagnostics["qq_model_0.99"], rel=0.05
    )


@pytest.mark.parametrize("clean", [np.zeros(SHAPE), 1000 * SCENE])
def test_student_t_noise_is_flagged(clean):
    found = estimate(clean + 10 * np.random.default_rng(0).standard_t(5, SHAPE), "tails")
    assert found.diagnostics["tail_ratio"] > 1.2
    assert found.diagnostics["tail_ratio_9999"] > found.diagnostics["tail_ratio"]
    assert found.diagnostics["excess_kurtosis"] > 1
    assert (found.status, "heavy_tails" in found.flags) == ("suspect", True)


def test_stripes_and_a_zero_border_are_not_tails():
    image = add_noise(ramp(SHAPE), 2, 25, seed=0) + flat((1, 700), 40, 1, float, level=0)
    image[:, :200] = 0
    assert estimate(image, "tails").diagnostics["tail_ratio"] == pytest.approx(1, abs=0.05)


def test_a_small_sample_gives_no_quantile_it_cannot_know():
    assert "tail_ratio_9999" not in estimate(flat((200, 200)), "tails").diagnostics
    tiny = estimate(flat((60, 60)), "tails")
    assert (tiny.status, "tail_ratio" in tiny.diagnostics) == ("suspect", False)

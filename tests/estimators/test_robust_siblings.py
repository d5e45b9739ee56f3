import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from support import exposed

from noisepipe import estimate
from noisepipe.cli.demo_archive import scene

SHAPE = (256, 320)
CALM = 200 + 2000 * scene(SHAPE, np.random.default_rng(1))


def grain(seed, blur, shape=SHAPE):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return field / field.std()


def land(shape=SHAPE):
    """Five bands of two materials, with detail everywhere."""
    shading = np.exp(0.2 * grain(0, 0.7, shape) + 0.3 * grain(1, 12, shape))
    return [4000 * shading * np.exp(k * 0.04 * grain(2, 0.8, shape)) for k in (0, -1, 1, -2, 2)]


def frames(lights):
    return np.array([exposed(light, seed=seed) for seed, light in enumerate(lights)])


def ratio(found, share=1):
    return found.sigma / np.sqrt(share * (2 * found.level + 25))


def test_bands_cancel_texture_that_hides_the_noise():
    plane, *others = frames(land())
    alone, found = estimate(plane), estimate(plane, siblings=others)
    assert alone.status == "suspect"
    assert (found.status, found.diagnostics["siblings"]) == ("ok", 4)
    assert ratio(found) == pytest.approx(1, abs=0.04)


def test_siblings_may_have_other_scales_and_noise():
    rng, lights = np.random.default_rng(0), land()
    pairs = zip(lights[1:], (0.01, 1, 30, 1e4), (50, 100, 200, 70), strict=True)
    found = estimate(exposed(lights[0]), siblings=[k * rng.normal(x, s) for x, k, s in pairs])
    assert ratio(found) == pytest.approx(1, abs=0.08)


def test_frames_take_off_fixed_pattern():
    plane, *others = frames([CALM] * 5) + np.random.default_rng(9).normal(0, 40, SHAPE)
    assert ratio(estimate(plane)) > 1.2
    assert ratio(estimate(plane, siblings=others)) == pytest.approx(1, abs=0.03)


FRAMES = frames([CALM] * 9).astype(float)


def running_mean(length):
    means = ndimage.uniform_filter1d(FRAMES, length, 0).round()
    return means[4], means[[3, 5, 2, 6]], 1 / length


def mixed_colours():
    mixing = 0.55 * np.eye(3) + 0.15
    red, green, blue = np.tensordot(mixing, FRAMES[:3], 1).round()
    return green, [red, blue], (mixing[1] ** 2).sum()


TRAPS = {
    "copies": (FRAMES[0], FRAMES[[0, 0]], 1),
    "scaled copy": (FRAMES[0], [(0.3 * FRAMES[0] + 7).round()], 1),
    "a copy among frames": (FRAMES[0], FRAMES[[1, 0, 2]], 1),
    "mean of 2": running_mean(2),
    "mean of 4": running_mean(4),
    "mixed colours": mixed_colours(),
    "another scene": (FRAMES[0], frames(land())[1:], 1),
    "blank": (FRAMES[0], [np.zeros(SHAPE), np.full(SHAPE, np.nan)], 1),
    "dark": (FRAMES[0], frames([np.full(SHAPE, 50)] * 3)[1:], 1),
    "half missing": (FRAMES[0], np.where(np.tri(*SHAPE), np.nan, FRAMES[1:3]), 1),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_useless_siblings_do_no_harm(trap):
    plane, siblings, share = TRAPS[trap]
    alone, found = estimate(plane), estimate(plane, siblings=siblings)
    assert abs(ratio(found, share) - 1) < min(abs(ratio(alone, share) - 1) + 0.015, 0.05)
    # Three mixed colours could as well be frames with fixed pattern.
    assert found.status == ("suspect" if trap == "mixed colours" else "ok")


def test_chunks_change_nothing_on_a_sampled_plane():
    stack = frames(land((600, 700))[:3])
    whole, chunked = (
        estimate(one[0], siblings=one[1:], sample=1 << 17)
        for one in (stack, da.from_array(stack, (1, 250, 333)))
    )
    assert (chunked.sigma, chunked.sigma_high) == (whole.sigma, whole.sigma_high)
    assert ratio(whole) == pytest.approx(1, abs=0.05)

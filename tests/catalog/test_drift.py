import json

import numpy as np
import pytest
from filling import fill, row
from support import cli, exposed, ramp

from benchmarks.pooling import course, is_dated, measured, steady_and_stepped
from noisepipe import estimate
from noisepipe.monitoring.drift import findings_in
from simulator.scenes import Scenes
from simulator.series import Camera, land_scenes, mixed_scenes, satellite


def test_steady_series_raise_no_alarm_and_steps_are_dated():
    rng = np.random.default_rng(7)
    scenes = Scenes(rng)
    drawn = [steady_and_stepped(rng, scenes) for _ in range(20)]
    assert [findings_in(course(steady)) for _, steady, _, _ in drawn] == [[]] * 20
    assert sum(is_dated(stepped, day) for _, _, stepped, day in drawn) >= 18


def test_a_gain_step_is_told_and_an_odd_image_found(out):
    rng, gains = np.random.default_rng(0), np.where(np.arange(100) < 70, 2, 2.2)
    gains[40] = 4
    light = (ramp((192, 192), 20, rng.uniform(200, 600 + 12 * day)) for day in range(100))
    images = (Camera(gain).expose(rng, one) for gain, one in zip(gains, light, strict=True))
    fill(out, [row(i, i, estimate(image)) for i, image in enumerate(images)])
    step, odd = json.loads(cli("drift", out, "--format", "json", code=3).stdout)
    assert (step["kind"], step["what"], step["unit"]) == ("step", "gain", "counts/electron")
    assert (step["source"], step["acquired_at"][:10]) == ("/70", "2024-03-11")
    assert (step["before"], step["after"], step["change"]) == pytest.approx(
        (2, 2.2, 0.049), abs=0.03
    )
    assert (odd["kind"], odd["source"]) == ("outlier", "/40")


def scenes_of(kind, rng):
    if kind == "mixed":
        return mixed_scenes(rng, 40)
    one = {"target": ramp((256, 256), 1000, 1100), "chart": ramp((192, 192), 0, 30) ** 2}
    return [one.get(kind, np.zeros((128, 128)))] * 40


@pytest.mark.parametrize(
    ("kind", "change", "what", "before", "after", "unit"),
    [
        ("mixed", {"gain": 1.6}, "gain", 2, 1.6, "counts/electron"),
        ("mixed", {"read": 8}, "read noise", 4, 8, "electrons"),
        ("mixed", {"black": 200}, "offset", 100, 200, "counts"),
        ("target", {"gain": 2.4}, "gain", 2, 2.4, "counts/electron"),
        ("target", {"stripes": 30}, "stripes", 0, 30, "counts"),
        ("chart", {"read": 8}, "read noise", 4, 8, "electrons"),
        ("chart", {"black": 60}, "offset", 100, 60, "counts"),
        ("chart", {"black": 1100}, "offset", 100, 1100, "counts"),
        ("darks", {"read": 8}, "read noise", 8, 16, "counts"),
        ("darks", {"black": 130}, "offset", 100, 130, "counts"),
    ],
)
def test_drift_says_what_changed(kind, change, what, before, after, unit):
    rng, camera = np.random.default_rng(0), Camera(read=4)
    cameras = [camera] * 20 + [camera._replace(**change)] * 20
    images = (
        one.expose(rng, light) for one, light in zip(cameras, scenes_of(kind, rng), strict=True)
    )
    (found,) = findings_in(course(measured(images, 100)))
    assert (found.what, found.unit, abs(int(found.source) - 20) <= 3) == (what, unit, True)
    assert (found.before, found.after) == pytest.approx(
        (before, after), abs=0.2 * abs(after - before)
    )
    assert (found.change == 0) == (what in ("offset", "stripes"))


@pytest.mark.parametrize("black_level", [None, 100])
def test_more_light_on_one_target_is_no_drift(black_level):
    rng = np.random.default_rng(0)
    light = (ramp((256, 256), 1000, 1100) * (1 + (i >= 15) / 2) for i in range(30))
    assert (
        findings_in(course(measured((Camera().expose(rng, x) for x in light), black_level))) == []
    )


def test_a_rise_of_gain_over_resampled_land():
    rng = np.random.default_rng(0)
    camera = satellite(rng)
    cameras = [camera] * 45 + [camera._replace(gain=1.4 * camera.gain)] * 45
    images = (
        one.expose(rng, light) for one, light in zip(cameras, land_scenes(rng, 90), strict=True)
    )
    (found,) = findings_in(course(measured(images)))
    assert (found.what, abs(int(found.source) - 45) <= 5) == ("gain", True)
    assert found.after / found.before == pytest.approx(1.4, abs=0.1)


def test_undated_images_stand_in_the_order_of_their_numbers(out):
    results = [estimate(exposed(ramp(), 2 if i < 10 else 2.4, seed=i)) for i in range(16)]
    fill(out, [row(f"f{i}", 0, r, acquired_at=None) for i, r in enumerate(results)])
    (step,) = json.loads(cli("drift", out, "--format", "json", code=3).stdout)
    assert (step["source"], step["acquired_at"], step["change"] > 0) == ("/f10", None, True)

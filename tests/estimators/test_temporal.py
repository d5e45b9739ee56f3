import json
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import cli, exposed, flat, measured, ramp, rows, run

from noisepipe import add_noise, estimate

SHAPE = (128, 160)


def movie(frames, bleaching=0.0, flicker=0.0, spots=0, speed=1.0, still=None):
    rng = np.random.default_rng(0)
    y, x = np.indices(SHAPE)
    start, heading = rng.random((spots, 2)) * SHAPE, rng.normal(0, speed, (spots, 2))
    light = []
    for t in range(frames):
        frame = ramp(SHAPE, 20, 900) if still is None else still.copy()
        for row, column in (start + t * heading) % SHAPE:
            frame += 1500 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 12)
        light.append(frame * (1 - bleaching * t / (frames - 1)) * (1 + rng.normal(0, flicker)))
    return exposed(np.array(light) + 100, 2, 9 - 200, black_level=100)


def temporal(frames):
    return estimate(frames, "temporal")


@pytest.mark.parametrize("speed", [0.1, 1, 5])
def test_moving_spots_bleaching_and_flicker(speed):
    found = temporal(movie(30, bleaching=0.3, flicker=0.03, spots=20, speed=speed))
    assert (found.status, found.a) == ("ok", pytest.approx(2, rel=0.03))
    assert found.b == pytest.approx(-191, abs=25)


def test_two_frames_are_enough_and_texture_does_not_matter():
    found = temporal(
        movie(2, still=np.random.default_rng(1).random(SHAPE) * 200 + ramp(SHAPE, 0, 900))
    )
    assert abs(found.a - 2) < 3 * found.a_error < 0.3


def test_blinking_pixels_are_rejected():
    rng = np.random.default_rng(1)
    frames = flat((40, *SHAPE)) + 45 * (rng.random(SHAPE) < 0.02) * rng.integers(0, 2, (40, *SHAPE))
    assert temporal(frames).sigma == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("pattern", [0, 5, 10])
def test_the_fixed_pattern_share(pattern):
    found = temporal(flat((4, 256, 256)) + flat((256, 256), pattern, 1, float, level=0))
    assert (found.sigma, found.a) == (pytest.approx(10, rel=0.01), 0)
    share = pattern**2 / (100 + pattern**2)
    assert found.diagnostics["fixed_pattern_share"] == pytest.approx(share, abs=0.025)


def test_clipping_and_fill_are_left_out():
    frames = movie(10).clip(0, 800)
    frames[:, :30] = 0
    assert temporal(frames).a == pytest.approx(2, rel=0.03)


def test_a_jump_in_focus_is_suspect():
    sharp = ramp(SHAPE, 200, 900) + flat(SHAPE, 45, 1, float, level=0)
    frames = exposed(np.array([sharp] * 4 + [ramp(SHAPE, 200, 900)] * 2 + [sharp] * 4))
    assert (temporal(frames[:4]).status, temporal(frames).flags) == ("ok", ("moving",))


def test_a_few_differences_are_suspect():
    assert "few_blocks" in temporal(flat((2, 12, 12))).flags


def test_a_scene_that_moves_everywhere_is_suspect():
    texture = ndimage.gaussian_filter(flat(SHAPE, 1000, dtype=float, level=2000), 2)
    found = temporal(add_noise([np.roll(texture, t, 1) for t in range(5)], 0.1, 4, seed=0))
    assert (found.status, "moving" in found.flags) == ("suspect", True)


@pytest.mark.parametrize(
    ("frames", "flag"),
    [
        (flat(), "no_frames"),
        (flat((1, 64, 64)), "no_frames"),
        (np.stack([flat()] * 3), "no_noise"),
        (np.zeros((3, 64, 64)), "constant"),
        (np.full((3, 64, 64), np.nan), "no_data"),
    ],
)
def test_nothing_to_measure(frames, flag):
    assert (temporal(frames).status, temporal(frames).flags) == ("skipped", (flag,))


def test_chunking_does_not_change_the_answer():
    frames = movie(7, spots=5)
    whole, chunked = (
        estimate(f, "temporal", sample=1 << 14)
        for f in (frames, da.from_array(frames, (3, 50, 70)))
    )
    assert (chunked.a, chunked.b) == (whole.a, whole.b)


def test_memory_does_not_grow_with_the_frames():
    def peak(frames):
        lazy = da.random.default_rng(0).normal(100, 5, (frames, 256, 256), chunks=(4, 256, 256))
        tracemalloc.start()
        assert temporal(lazy).sigma == pytest.approx(5, rel=0.01)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(400) < 1.2 * peak(130)


def test_run_gives_one_row_for_each_channel(archive, out):
    stack = np.stack([movie(6), movie(6) * 2], axis=1)
    tifffile.imwrite(archive / "movie.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite(archive / "still.tif", flat())
    run(archive, out, methods=["temporal"], chunk=100, every=2, region=[8, 8, 140, 110])
    first, second, still = rows(out)
    assert (first["plane"], first["t"], second["plane"]) == ("c=0", None, "c=1")
    assert (first["a"], second["a"]) == pytest.approx((2, 4), rel=0.06)
    assert (first["diagnostics"]["frames"], still["status"]) == (3, "skipped")


def test_several_files_are_one_burst(archive):
    for i, frame in enumerate(movie(4)):
        tifffile.imwrite(archive / f"{i}.tif", frame)
    done = cli("estimate", *sorted(archive.iterdir()), "--method", "temporal", "--json")
    assert [row["a"] for row in json.loads(done.stdout)] == [temporal(movie(4)).a]
    tifffile.imwrite(archive / "9.tif", flat())
    with pytest.raises(ValueError, match=r"9\.tif differs in size"):
        measured(*sorted(archive.iterdir()), methods=["temporal"])


def test_real_bursts(shared):
    sensors = shared / "data" / "sensors"
    (confocal,) = measured(*(sensors / "nandb_confocal").iterdir(), methods=["temporal"])
    assert (confocal["status"], confocal["a"]) == ("ok", pytest.approx(1.007, rel=0.02))
    burst = measured(*sorted((sensors / "rpi_dng_burst").iterdir()), methods=["temporal"])
    green = [row["a"] for row in burst if row["channel"].startswith("G")]
    assert green == pytest.approx([0.089] * 2, rel=0.03)

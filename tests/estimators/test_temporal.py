import json
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import ndimage, signal
from support import cli, exposed, flat, measured, ramp, rows, run

from noisepipe import estimate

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


def scene(rng, blur=10, side=96):
    """From 20 to 920 electrons. It wraps around, so that it can be shifted."""
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), blur, mode="wrap")
    return 20 + 900 * (field - field.min()) / np.ptp(field)


def camera(rng, electrons, frames=None):
    if frames:
        electrons = np.broadcast_to(electrons, (frames, *electrons.shape))
    return 2 * rng.poisson(np.maximum(electrons, 0)) + rng.normal(100, 3, np.shape(electrons))


def camera_sigma(found):
    return np.sqrt(2 * (found.level - 100) + 9)


def shifted(light, shifts):
    spectrum = np.fft.fft2(light)
    return np.array([np.fft.ifft2(ndimage.fourier_shift(spectrum, by)).real for by in shifts])


def assert_right(found, truth, within=0.02):
    assert (found.status, found.sigma) == ("ok", pytest.approx(truth, rel=within))
    assert "moving" not in found.flags


def assert_honest(found, truth, flag):
    assert (found.status, flag in found.flags) == ("suspect", True)
    assert found.sigma_low <= truth <= found.sigma_high


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize(("length", "frames"), [(2, 4), (2, 30), (3, 8), (5, 30), (12, 60)])
def test_a_running_mean(rng, length, frames):
    raw = camera(rng, scene(rng), frames + length - 1)
    found = temporal(np.lib.stride_tricks.sliding_window_view(raw, length, 0).mean(axis=-1))
    assert_right(found, camera_sigma(found) / np.sqrt(length))
    assert (found.a, found.flags) == (pytest.approx(2 / length, rel=0.05), ("correlated",))
    assert found.diagnostics["correlation_t"] == pytest.approx(1 - 1 / length, abs=0.02)


def averaged(rng, memory, frames):
    """With the share of σ that is left."""
    raw = camera(rng, scene(rng), frames + 120)
    return signal.lfilter([1 - memory], [1, -memory], raw, 0)[120:], np.sqrt(
        (1 - memory) / (1 + memory)
    )


@pytest.mark.parametrize(("memory", "frames"), [(0.15, 10), (0.5, 20), (0.8, 60)])
def test_recursive_averaging(rng, memory, frames):
    stack, share = averaged(rng, memory, frames)
    found = temporal(stack)
    assert_right(found, share * camera_sigma(found), 0.03)


def test_averaging_that_outlasts_the_movie(rng):
    stack, share = averaged(rng, 0.9, 8)
    found = temporal(stack)
    assert_honest(found, share * camera_sigma(found), "correlated")


def test_a_scene_that_evolves_is_not_shared_noise(rng):
    light = 500 + 600 * ndimage.gaussian_filter(rng.normal(size=(12, 96, 96)), (3, 2, 2))
    found = temporal(camera(rng, light))
    assert found.sigma == pytest.approx(camera_sigma(found), rel=0.03)
    assert found.sigma_low <= camera_sigma(found) <= found.sigma_high


@pytest.mark.parametrize(("frames", "times"), [(2, 4), (20, 4), (12, 10)])
def test_noisy_pixels_count(rng, frames, times):
    sigmas = np.where(rng.random(SHAPE) < 0.03, 3 * times, 3)
    found = temporal(rng.normal(100, sigmas, (frames, *SHAPE)))
    assert_right(found, np.sqrt(np.mean(sigmas**2)), 0.03)


def test_a_noisy_amplifier_counts_and_is_flagged(rng):
    sigmas = np.full(SHAPE, 3.0)
    assert temporal(rng.normal(100, sigmas, (6, *SHAPE))).flags == ("narrow_range",)
    sigmas[:64, :80] = 7
    found = temporal(rng.normal(100, sigmas, (6, *SHAPE)))
    assert_right(found, np.sqrt(19))
    assert "uneven" in found.flags


@pytest.mark.parametrize("rate", [0.02, 0.3, 5])
def test_the_pulses_of_an_emccd_count(rng, rate):
    pulses = rng.gamma(rng.poisson(rate, (20, *SHAPE)), 200)
    assert_right(temporal(rng.normal(pulses, 10)), np.sqrt(100 + 2 * rate * 200**2), 0.04)


def test_pulses_that_trail_along_the_scan_count(rng):
    pulses = signal.lfilter([1], [1, -0.6], 100 * rng.poisson(0.01, (16, *SHAPE)))
    assert_right(temporal(rng.normal(pulses, 2)), np.sqrt(4 + 100 / 0.64), 0.03)


@pytest.mark.parametrize("rate", [0.003, 0.05])
def test_sparse_counts(rng, rate):
    found = temporal(rng.poisson(rate, (30, *SHAPE)))
    assert (found.level, found.sigma**2) == pytest.approx((rate, rate), rel=0.07)


def test_specks_may_be_photons(rng):
    photons = 100.0 * rng.poisson(0.002, (10, *SHAPE))
    frames = rng.normal(ndimage.gaussian_filter(photons, (0, 0.8, 0.8), mode="wrap"), 1)
    assert_honest(temporal(frames), frames.std(), "outliers")


def test_spiking_pixels_and_rays_are_defects(rng):
    dark = flat((4, 256, 256))
    dark[1, 9, 9] = dark[3, 200, 77] = 65534
    assert_right(temporal(dark), 10, 0.01)
    lit = camera(rng, scene(rng), 8)
    found = temporal(lit + (rng.random(lit.shape) < 2e-4) * rng.uniform(500, 2e4, lit.shape))
    assert_right(found, camera_sigma(found))


@pytest.mark.parametrize(
    ("kinds", "measured_frames"),
    [
        ("LLL0LLLL", 7),
        ("0LLNLLLL", 6),
        ("DLLLDLLL", 6),
        ("DDDDDLLL", 3),
        ("L=L=L==L", 4),
        ("LDLDLDLD", 4),
        ("LOLOLOLOL", 5),
        ("LODLODLODL", 4),
    ],
)
def test_other_frames_do_not_spoil_the_gain(rng, kinds, measured_frames):
    """Lit, dark, another scene, zeros, NaN, and a repeat."""
    lights = {"L": scene(rng), "D": np.zeros((96, 96)), "O": 0.7 * scene(rng)}
    frames = []
    for kind in kinds:
        if kind in lights:
            frames.append(camera(rng, lights[kind]))
        else:
            frames.append(
                frames[-1] if kind == "=" else np.full((96, 96), float(kind.replace("N", "nan")))
            )
    found = temporal(np.array(frames))
    assert_right(found, camera_sigma(found))
    assert found.a == pytest.approx(2, rel=0.05)
    assert found.diagnostics["frames"] == measured_frames


def test_a_movie_that_loops_is_not_several_channels(rng):
    found = temporal(np.tile(camera(rng, scene(rng), 3), (3, 1, 1)))
    assert_right(found, camera_sigma(found))


@pytest.mark.parametrize("channels", [2, 3])
def test_channels_of_fine_texture_that_take_turns(rng, channels):
    found = temporal(camera(rng, np.array([scene(rng, 1, 160) for _ in range(channels)] * 5)))
    assert_right(found, camera_sigma(found))
    assert (found.a, found.diagnostics["frames"]) == (pytest.approx(2, rel=0.05), 5)


@pytest.mark.parametrize("blur", [1.2, 4])
@pytest.mark.parametrize("motion", ["drift", "jitter", "whole pixels"])
def test_shifts_are_corrected(rng, motion, blur):
    shifts = {
        "drift": np.arange(10)[:, None] * [0.1, 0.25],
        "jitter": rng.normal(0, 0.6, (10, 2)),
        "whole pixels": rng.integers(-3, 4, (10, 2)),
    }[motion]
    found = temporal(camera(rng, shifted(scene(rng, blur), shifts)))
    assert_right(found, camera_sigma(found))


def test_a_fixed_pattern_stays_behind_when_the_scene_shifts(rng):
    frames = camera(rng, shifted(scene(rng, 1), np.arange(10)[:, None] * [1, 2]))
    found = temporal(frames + rng.normal(0, 20, (96, 96)))
    assert_right(found, camera_sigma(found))


def test_a_shift_does_not_mix_the_patches_of_a_large_frame(rng):
    frames = camera(rng, shifted(scene(rng, 1, 256), np.arange(4)[:, None] * [7, 0]))
    found = estimate(frames, "temporal", sample=1 << 14)
    assert_right(found, camera_sigma(found))


@pytest.mark.parametrize("motion", ["rows jitter", "turns", "waves", "too fine"])
def test_motion_that_cannot_be_corrected_is_in_the_interval(rng, motion):
    light, (y, x) = scene(rng, 1.5), np.indices((96, 96))

    def warped(rows, columns):
        return ndimage.map_coordinates(light, (rows, columns), mode="grid-wrap")

    fine = scene(rng, 0.5)
    frame = {
        "rows jitter": lambda t: warped(y, x + rng.normal(0, 0.4, (96, 1))),
        "turns": lambda t: warped(y + 0.02 * t * (x - 48), x - 0.02 * t * (y - 48)),
        "waves": lambda t: 400 + scene(rng, 4) / 8,
        "too fine": lambda t: shifted(fine, [(0.1 * t, 0.3 * t)])[0],
    }[motion]
    found = temporal(camera(rng, np.array([frame(t) for t in range(8)])))
    assert_honest(found, camera_sigma(found), "moving")


def test_thousands_of_frames_of_nine_pixels(rng):
    found = temporal(camera(rng, rng.uniform(20, 900, (3, 3)), 5000))
    assert_right(found, camera_sigma(found))
    assert found.a == pytest.approx(2, rel=0.04)


def test_empty_frames_are_data_among_a_few_counts(rng):
    assert temporal(rng.poisson(0.05, (5000, 3, 3))).sigma == pytest.approx(0.05**0.5, rel=0.04)


def test_the_interval_holds_the_truth_and_is_no_wider_than_that_needs():
    errors, held = [], 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        found = temporal(camera(rng, scene(rng, 5, 48), 3))
        held += found.sigma_low <= camera_sigma(found) <= found.sigma_high
        errors.append((found.sigma - camera_sigma(found)) / found.sigma_error)
        assert found.sigma_high - found.sigma_low == pytest.approx(3.92 * found.sigma_error)
    assert held >= 53
    assert 0.7 < np.std(errors) < 1.25


@settings(max_examples=150)
@given(
    frames=arrays.arrays(
        st.sampled_from(["float64", "float32", "uint8", "int64", "bool"]),
        st.tuples(st.integers(0, 9), st.integers(0, 40), st.integers(0, 40)),
    ),
    noise=st.sampled_from([0, 1, 1, 1e-300, 1e30, 1e140, 1e300]),
)
def test_no_content_raises(frames, noise):
    with np.errstate(all="ignore"):
        frames = frames + noise * flat(frames.shape, dtype=float) if noise else frames
    found = temporal(frames)
    assert found.status == "skipped" or 0 <= found.sigma_low <= found.sigma <= found.sigma_high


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


def test_a_jump_in_focus():
    sharp = ramp(SHAPE, 200, 900) + flat(SHAPE, 45, 1, float, level=0)
    found = temporal(exposed(np.array([sharp] * 4 + [ramp(SHAPE, 200, 900)] * 2 + [sharp] * 4)))
    assert_right(found, np.sqrt(2 * found.level + 25))


def test_a_few_differences_are_suspect():
    assert "few_blocks" in temporal(flat((2, 12, 12))).flags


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
    assert (chunked.a, chunked.b, chunked.sigma_low) == (whole.a, whole.b, whole.sigma_low)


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


def test_real_defects_noisy_pixels_and_channels(shared):
    dark = np.array(
        [*map(tifffile.imread, sorted((shared / "data/sensors/nip_calib/bg").iterdir()))]
    )
    assert_right(temporal(dark), 12.3)
    detectors = shared / "data" / "detectors"
    for name, a, b in ("acsn_200Hz", 2.3196, -219.229), ("scanimage_c0", 451.65, 300973):
        found = temporal(tifffile.imread(detectors / f"{name}.tif"))
        assert_right(found, np.sqrt(a * found.level + b))


def test_real_bursts(shared):
    sensors = shared / "data" / "sensors"
    (confocal,) = measured(*(sensors / "nandb_confocal").iterdir(), methods=["temporal"])
    assert (confocal["status"], confocal["a"]) == ("ok", pytest.approx(1.007, rel=0.02))
    burst = measured(*sorted((sensors / "rpi_dng_burst").iterdir()), methods=["temporal"])
    green = [row["a"] for row in burst if row["channel"].startswith("G")]
    assert green == pytest.approx([0.089] * 2, rel=0.03)

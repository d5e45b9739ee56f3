import json

import numpy as np
import pytest
import rasterio
import tifffile
from filling import fill, row
from support import cli, exposed, flat, measured, ramp, rows, run, write_raster

from benchmarks.pooling import course, land_profile
from benchmarks.pooling import measured as daily
from noisepipe import estimate
from noisepipe.monitoring.drift import findings_in
from noisepipe.pooling.profiles import profile_of
from simulator.series import Camera, mixed_scenes


def test_a_profile_gets_its_slope_from_flat_fields(out):
    fields = [exposed(np.full((128, 128), 200 + 150 * i), seed=i) for i in range(20)]
    fields.append(flat(sigma=200))
    fill(out, [row(i, i, estimate(image)) for i, image in enumerate(fields)])
    (profile,) = rows(out, "FROM profiles")
    assert abs(profile["a"] - 2) < 3 * profile["a_error"] < 0.2
    assert profile["images"] == 20


def test_a_profile_keeps_the_slope_of_dark_images_with_a_bright_spot(out):
    y, x = np.indices((256, 256)) - 128
    clean = 110 + 600 * np.exp(-(x**2 + y**2) / 1000)
    results = [estimate(exposed(clean, 10, -996, seed, 100)) for seed in range(6)]
    fill(out, [row(i, i, result) for i, result in enumerate(results)])
    assert rows(out, "FROM profiles")[0]["a"] == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("image", [flat(), exposed(ramp())], ids=["flat", "ramp"])
def test_a_lone_planes_profile_is_its_own_line(out, image):
    result = estimate(image)
    fill(out, [row(0, 0, result)])
    (profile,) = rows(out, "FROM profiles")
    assert (profile["a"], profile["b"]) == pytest.approx((result.a, result.b))


def test_a_mistyped_filter_is_told(out):
    fill(out, [row(0, 0, estimate(flat()))])
    assert "have: narrow_range" in cli("query", out, "--flag", "narrow").stderr
    assert "have: robust" in cli("query", out, "--method", "robst").stderr


@pytest.mark.parametrize(
    ("flags", "interval", "pooled"),
    [
        (["heavy_tails", "textured", "uneven"], (9.5, 10.5), "ok"),
        (["correlated"], (None, None), "ok"),
        (["textured"], (8, 10.5), "suspect"),
        (["textured"], (0, 10.5), "suspect"),
        (["heavy_tails"], (9.5, None), None),
        (["textured"], (None, None), None),
        (["clipped"], (9.5, 10.5), None),
        (["compressed"], (9.5, 10.5), None),
    ],
)
def test_which_suspect_rows_are_pooled(out, flags, interval, pooled):
    ends = dict(zip(("sigma_low", "sigma_high"), interval, strict=True))
    fill(out, [row(0, 0, estimate(flat()), status="suspect", flags=flags, sigma=10, **ends)])
    assert [p["status"] for p in rows(out, "FROM profiles")] == [pooled] * bool(pooled)


def test_upper_bounds_stay_bounds_and_flat_scenes_decide():
    def with_sigma(row, low, sigma, high):
        return row | {"sigma_low": low, "sigma": sigma, "sigma_high": high, "b": sigma**2}

    series = daily(flat(seed=i) for i in range(40))
    bounds = [with_sigma(row, 0, 20 + i % 5, 30) for i, row in enumerate(series)]
    alone, helped = (profile_of(course(rows)) for rows in (bounds, series[:2] + bounds[2:]))
    assert (alone["sigma_low"], alone["status"]) == (0, "suspect")
    assert (helped["sigma"], helped["status"]) == (pytest.approx(10, rel=0.02), "ok")


@pytest.mark.parametrize("seed", range(3))
def test_resampled_land_with_some_lakes(seed):
    error, found = land_profile(np.random.default_rng(seed))
    profile = profile_of(found)
    assert (abs(error) < 0.06, findings_in(found)) == (True, [])
    assert (profile["electrons_per_count"], "correlated" in profile["flags"]) == (None, True)


@pytest.mark.parametrize(("band", "a", "b"), [("B05", 0.0207, 9.85), ("B8A", 0.0546, 21.29)])
def test_many_chips_of_sentinel_2_do_better_than_one(shared, band, a, b):
    pixels = tifffile.imread(shared / "data" / "satellites" / "sentinel2" / f"{band}.tif")
    corners = range(0, 840, 128)
    chips = daily(pixels[y : y + 128, x : x + 128] for y in corners for x in corners)

    def over_esa(row, name="sigma"):
        return row[name] / (a * row["level"] + b) ** 0.5

    found = course(chips)
    profile, lone = profile_of(found), [over_esa(chip) for chip in chips if chip["sigma_low"]]
    assert 0.75 < over_esa(profile) < min(1.7, 0.9 * np.median(lone))
    assert over_esa(profile, "sigma_low") < 1.3
    assert findings_in(found) == []


def test_the_profile_of_a_real_ccd(shared, out):
    run(shared / "data" / "sensors" / "emva_ccd12", out, store=False, black_level=14.7)
    (profile,) = rows(out, "FROM profiles")
    assert profile["electrons_per_count"] == pytest.approx(1 / 0.283, rel=0.06)
    assert profile["read_noise"] == pytest.approx(3.03 / 0.283, rel=0.06)
    assert {(row["a"], row["electrons_per_count"]) for row in rows(out)} == {(0, None)}


def test_eight_cameras_in_eight_folders(archive, out):
    for camera in range(8):
        (archive / f"cam{camera}").mkdir()
        for i in range(10):
            image = exposed(ramp((96, 128)), 0.5 + camera, seed=10 * camera + i)
            tifffile.imwrite(archive / f"cam{camera}" / f"{i}.tif", image)
    for sources, workspace in ((archive, out / "one"), (sorted(archive.iterdir()), out / "eight")):
        run(sources, workspace, store=False)
        profiles = rows(workspace, "FROM profiles")
        assert [p["instrument"] for p in profiles] == [
            f"unnamed: cam{i}/ tif uint16 128×96" for i in range(8)
        ]
        assert [p["a"] for p in profiles] == pytest.approx(np.arange(8) + 0.5, rel=0.05)
        assert "0 findings in 8 series" in cli("drift", workspace).stderr
    chosen = cli("query", workspace, "profiles", "--source", archive / "cam3" / "0.tif").stdout
    assert ["cam3" in line for line in chosen.splitlines()] == [False, True]


def test_only_one_detector_and_mode_is_pooled(out):
    result = estimate(flat())
    kinds = [
        {"plane": "t=0,c=0"},
        {"plane": "t=1,c=0"},
        {"plane": "t=1,c=1"},
        {"plane": "z=1,wavelength=4"},
        {"plane": "c=0", "channel": "GFP"},
        {"plane": "t=3,c=1", "channel": "GFP"},
        {"plane": "c=1,sample=2", "channel": "GFP"},
        {"plane": "c=0", "dtype": "uint8"},
    ]
    fill(out, [row(i, i, result, **kind) for i, kind in enumerate(kinds)])
    found = sorted((p["channel"], p["images"]) for p in rows(out, "FROM profiles"))
    assert found == [
        ("GFP", 2),
        ("GFP sample=2", 1),
        ("c=0", 1),
        ("c=0", 2),
        ("c=1", 1),
        ("wavelength=4", 1),
    ]


@pytest.mark.parametrize("order", ["by turns", "by name"])
def test_two_cameras_in_one_folder_are_flagged_and_raise_no_alarm(out, order):
    names = [f"{i}" if order == "by turns" else f"{'ab'[i % 2]}_{i}" for i in range(24)]
    results = [estimate(exposed(ramp((96, 128)), 2 + i % 2, seed=i)) for i in range(24)]
    unknown = {"instrument": None, "acquired_at": None}
    fill(
        out, [row(name, 0, result, **unknown) for name, result in zip(names, results, strict=True)]
    )
    (profile,) = rows(out, "FROM profiles")
    assert (profile["status"], profile["flags"][0]) == ("suspect", "mixed")
    assert "1 series whose images disagree" in cli("drift", out).stderr


def test_a_series_is_compared_in_the_scale_of_its_latest_image(archive, out):
    rng = np.random.default_rng(0)
    for i in range(16):
        light = ramp((128, 128), 300, 2000)
        factor, added = (1, 0) if i < 8 else (4, 1000)
        values = factor * rng.normal(light, np.sqrt(0.1 * light + 12)) + added
        with rasterio.open(
            write_raster(archive / f"{i}.tif", values.round().astype("u2")), "r+"
        ) as file:
            file.scales, file.offsets = [1e-4 / factor], [-1e-4 * added / factor]
            file.units = ["reflectance"]
    run(archive, out, store=False)
    (profile,) = rows(out, "FROM profiles")
    assert (profile["images"], profile["black_level"], profile["status"]) == (
        16,
        pytest.approx(1000),
        "ok",
    )
    assert profile["a"] == pytest.approx(0.4, rel=0.03)
    assert "σ[reflectance]" in cli("query", out).stdout
    cli("drift", out)


def test_filters_on_profiles(out):
    results = [estimate(exposed(ramp((96, 128)), 2 + (i >= 10), seed=i)) for i in range(20)]
    fill(out, [row(f"{c}{i}", i, r, channel=c) for i, r in enumerate(results) for c in "xy"])

    def gains(*flags):
        found = json.loads(cli("query", out, "profiles", "--format", "json", *flags).stdout)
        return [round(profile["a"]) for profile in found]

    assert gains("--flag", "changed") == [3, 3]
    assert gains("--channel", "y", "--until", "2024-01-11") == [2]
    assert gains("--status", "suspect") == []


def test_labels_fill_their_columns(archive, out):
    for name in ("GFP_20240531_1405", "DAPI_2024-06-01", "RFP_someday"):
        tifffile.imwrite(archive / f"{name}.tif", flat())
    tifffile.imwrite(archive / "rgb_2024-06-02.tif", flat((96, 128, 3)), photometric="rgb")
    pattern = r"(?P<channel>[^_]+)_(?P<acquired_at>.+)\.tif"
    run(archive, out, store=False, path_fields=pattern, labels={"instrument": "scope"})
    found = [(r["instrument"], r["channel"], str(r["acquired_at"])[:16]) for r in rows(out)]
    assert found[:4] == [
        ("scope", "DAPI", "2024-06-01 00:00"),
        ("scope", "GFP", "2024-05-31 14:05"),
        ("scope", "RFP", "None"),
        ("scope", "rgb R", "2024-06-02 00:00"),
    ]
    assert (
        "not a date" in cli("run", archive, "--out", out, "--label", "acquired_at=x", code=2).stderr
    )


def test_electrons_and_their_errors():
    rng, camera = np.random.default_rng(0), Camera(read=6)
    found = daily((camera.expose(rng, light) for light in mixed_scenes(rng, 80)), 100)
    for name, truth, fewest in (("electrons_per_count", 0.5, 50), ("read_noise", 6, 10)):
        scores = [abs(row[name] - truth) / row[f"{name}_error"] for row in found if row[name]]
        assert (len(scores) > fewest, np.mean(np.less(scores, 2)) > 0.8) == (True, True), name
        assert profile_of(course(found))[name] == pytest.approx(truth, rel=0.05)
    assert all(row["snr"] == pytest.approx((row["level"] - 100) / row["sigma"]) for row in found)


@pytest.mark.parametrize(
    ("change", "black_level", "known"),
    [
        (lambda y: y, 100, [True, True, True]),
        (lambda y: y, None, [False, True, False]),
        (lambda y: flat(), 100, [True, False, False]),
        (lambda y: (y[1:] + y[:-1]) / 2, 100, [True, False, False]),
        (lambda y: 2000 * np.log(y), 9200, [True, False, False]),
    ],
    ids=["all", "no black level", "no range", "resampled", "nonlinear"],
)
def test_what_the_data_cannot_give_is_null(tmp_path, change, black_level, known):
    light = np.tile(3000 * np.linspace(0, 1, 256) ** 3, (256, 1))
    pixels = change(Camera(read=5).expose(np.random.default_rng(0), light))
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    (found,) = measured(tmp_path / "a.tif", black_level=black_level)
    assert [
        found[name] is not None for name in ("snr", "electrons_per_count", "read_noise")
    ] == known

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tifffile
from filling import fill, row
from PIL import Image
from support import cli, exposed, flat, ramp, rows, run

from noisepipe import add_noise, estimate, open_catalog
from noisepipe.cli.demo_archive import scene
from noisepipe.monitoring.drift import trends
from noisepipe.report.diagnosis import diagnosis


@cache
def scenes(side):
    return [scene((side, side), np.random.default_rng(i)) for i in range(40)]


def series(seed, gains, side=256, **columns):
    """Varied scenes that grow brighter over time."""
    rng = np.random.default_rng(seed)
    for day, gain in enumerate(gains):
        light = scenes(side)[rng.integers(40)] * rng.uniform(200, 600 + 12 * day)
        image = add_noise(100 + gain * light, gain, 9 - 100 * gain, 100, rng).round()
        yield row(f"{seed}-{day}", day, estimate(image), **columns)


def test_a_gain_step_is_dated_and_an_odd_image_found(out):
    gains = np.where(np.arange(200) < 130, 2, 2.2)
    gains[40] = 4
    fill(out, list(series(0, gains)))
    step, odd = json.loads(cli("drift", out, "--format", "json", code=3).stdout)
    assert (step["kind"], abs(int(step["source"][3:]) - 130) <= 5) == ("step", True)
    assert step["change"] == pytest.approx(0.049, abs=0.015)
    assert (odd["kind"], odd["source"]) == ("outlier", "/0-40")


def test_steady_series_raise_no_alarm(out):
    fill(out, [r for seed in range(20) for r in series(seed, [2] * 200, 128, instrument=str(seed))])
    with open_catalog(out) as catalog:
        alarms = [bool(trend.findings) for trend in trends(catalog)]
    assert (len(alarms), sum(alarms) <= 1) == (20, True)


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


@pytest.mark.parametrize(
    ("flags", "interval", "pooled"),
    [
        (["heavy_tails"], (9.5, 10.5), True),
        (["heavy_tails", "textured", "uneven"], (9.5, 10.5), True),
        (["correlated"], (None, None), True),
        (["correlated"], (8, 10.5), False),
        (["heavy_tails"], (9.5, None), False),
        (["textured"], (None, None), False),
        (["compressed"], (9.5, 10.5), False),
    ],
)
def test_which_suspect_rows_are_pooled(out, flags, interval, pooled):
    ends = dict(zip(("sigma_low", "sigma_high"), interval, strict=True))
    fill(out, [row(0, 0, estimate(flat()), status="suspect", flags=flags, sigma=10, **ends)])
    with open_catalog(out) as catalog:
        assert len(catalog.sql("FROM profiles")) == len(list(trends(catalog))) == pooled


def test_undated_images_stand_in_the_order_of_their_numbers(out):
    results = [estimate(exposed(ramp(), 2 if i < 10 else 2.4, seed=i)) for i in range(16)]
    fill(out, [row(f"f{i}", 0, r, acquired_at=None) for i, r in enumerate(results)])
    (step,) = json.loads(cli("drift", out, "--format", "json", code=3).stdout)
    assert (step["source"], step["acquired_at"], step["change"] > 0) == ("/f10", None, True)


def test_a_mistyped_filter_is_told(out):
    fill(out, [row(0, 0, estimate(flat()))])
    assert "have: narrow_range" in cli("query", out, "--flag", "narrow").stderr
    assert "have: robust" in cli("query", out, "--method", "robst").stderr


def test_the_profile_of_a_real_ccd(shared, out):
    run(shared / "data" / "sensors" / "emva_ccd12", out, store=False)
    assert rows(out, "FROM profiles")[0]["a"] == pytest.approx(0.283, rel=0.1)


def test_the_report_has_every_section_and_needs_no_network(out):
    image = exposed(ramp())
    others = [row("1-0", 0, estimate(image, m), method=m) for m in ("percentile", "tails")]
    fill(out, [*series(1, [2] * 12), *others, row("odd", 0, estimate(flat(sigma=0.2)))])
    cli("report", out, "--out", out / "r.html")
    page = (out / "r.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "below one step" in page
    assert "http" not in page.replace("http-equiv", "").partition("base64")[0]


def test_no_output_replaces_an_input(tmp_path):
    Image.fromarray(flat()).save(tmp_path / "a.png")
    (tmp_path / "patches.csv").write_text("x,y,width,height\n0,0,20,20")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for arguments in (
        ("estimate", "a.png", "--plot", "./a.png"),
        ("chart", "a.png", "--patches", "patches.csv", "--out", tmp_path),
    ):
        assert "overwritten" in cli(*arguments, code=2, cwd=tmp_path).stderr
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_plot_is_of_the_first_plane_with_numbers(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([flat() * 0, flat()]))
    assert "frame=1" in cli("estimate", tmp_path / "a.tif", "--plot", tmp_path / "a.png").stderr


def test_the_diagnosis_shows_a_lopsided_interval():
    result = replace(estimate(flat()), sigma=10, sigma_low=4, sigma_high=11)
    curve = diagnosis("", flat(), [result]).axes[2]
    assert "σ = 10 (4 to 11)" in curve.get_title()
    assert [4, 11] in [list(line.get_ydata()) for line in curve.lines]


def test_estimate_draws_a_diagnosis(tmp_path):
    tifffile.imwrite(tmp_path / "$a_$.tif", exposed(ramp()))
    methods = [word for name in ("robust", "ni-dct", "tails") for word in ("--method", name)]
    cli("estimate", tmp_path / "$a_$.tif", *methods, "--plot", tmp_path / "a.png")
    assert np.array(Image.open(tmp_path / "a.png").convert("L")).std() > 20

import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from filling import fill, row
from PIL import Image
from support import cli, exposed, flat, ramp

from noisepipe import estimate
from noisepipe.catalog.schema import VIEWS
from noisepipe.report.diagnosis import diagnosis
from noisepipe.report.digits import rounded, with_error

HOSTILE = "<script>document.title = 'ran'</script>"


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """A camera with a step, and one image of 192 bands."""
    out, image = tmp_path_factory.mktemp("report"), exposed(ramp())
    name = "a folder with a long name/" * 4 + "画像"
    series = [estimate(exposed(ramp((96, 128)), 2 + (i > 5), seed=i)) for i in range(12)]
    rows = [
        row(f"{name}{i}", i, r, instrument=HOSTILE, black_level=0) for i, r in enumerate(series)
    ]
    rows += [row(f"{name}0", 0, estimate(image, m), method=m) for m in ("percentile", "tails")]
    rows.append(row("odd", 0, estimate(flat(sigma=0.2))))
    cube = {"instrument": "cube", "black_level": 0, "scale": 0.01, "unit": "W m-2", "attempt": 1}
    for c in range(192):
        band = {"plane": f"c={c}", "c": c, "wavelength": 400 + 10 * c}
        rows.append(row("cube", 0, estimate(flat((48, 48), 5 + c / 10, c)), **cube, **band))
    fill(out, rows)
    cli("report", out)
    return out


def test_the_report_has_every_section_and_needs_no_network(workspace):
    page = (workspace / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=")
    assert "below one step" in page
    assert "http" not in page.replace("http-equiv", "").partition("base64")[0]
    cube, camera = (
        next(s for s in page.split("<section>")[1:] if n in s[:99]) for n in ("cube", "title")
    )
    assert ["against band" in cube, "trend" in cube, cube.count("<tr>")] == [True, False, 193]
    assert ["against band" in camera, "trend" in camera] == [False, True]
    assert re.search(r"0\.0[45]\d+ W m-2", cube)


def test_the_report_in_a_browser(workspace, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = """headless disable-gpu disable-quic no-first-run disable-background-networking
        disable-component-update disable-sync dump-dom window-size=1200,4000""".split()
    flags += [f"user-data-dir={tmp_path}", f"screenshot={tmp_path / 'page.png'}"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", *["no-sandbox"] * (os.geteuid() == 0)]
    command = [browser, *(f"--{flag}" for flag in flags), (workspace / "report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert ("<title>Sensor noise" in page, "<script" in page, "gain went from" in page) == (
        True,
        False,
        True,
    )
    pixels = np.array(Image.open(tmp_path / "page.png").convert("RGB"))
    assert (pixels == (0, 0x72, 0xB2)).all(-1)[400:].sum() > 2000  # the plots' blue


@pytest.mark.parametrize("view", [*VIEWS, None])
def test_default_tables_fit_a_hundred_columns(workspace, view):
    done = cli("query", workspace, view) if view else cli("drift", workspace, code=3)
    assert 0 < max(len(line) + 2 * line.count("画") for line in done.stdout.splitlines()) <= 100


@pytest.mark.parametrize(
    ("value", "error", "alone", "both"),
    [
        (12.34567, 0.05, "12.35", "12.35±0.05"),
        (12.34567, 0.012, "12.346", "12.346±0.012"),
        (1234.5, 40, "1230", "1230±40"),
        (8.22, 4, "8.2", "8±4"),
        (2.3456e-7, 4e-9, "2.35e-07", "2.35e-07±4e-09"),
        (1.23456, None, "1.235", "1.235"),
    ],
)
def test_digits_match_the_error(value, error, alone, both):
    assert (rounded(value, error), with_error(value, error)) == (alone, both)


def test_help_cuts_no_sentence():
    commands = cli("--help").stdout.partition("Commands:")[2]
    sentences = re.split(r"\n  (?=\w)", commands)[1:]
    assert len(sentences) > 9
    assert all(re.search(r"[^.]\.$", sentence.strip()) for sentence in sentences)


def test_the_plot_shows_the_flat_ground_of_a_textured_scene():
    pixels = flat((256, 256)) + (np.arange(256) < 170) * flat((64, 64), 100, 1).repeat(4, 0).repeat(
        4, 1
    )
    used = diagnosis("", pixels, [estimate(pixels, maps=True)]).axes[1]
    opacity = used.collections[0].get_array()[..., 3]
    assert opacity[:, -15:].mean() > 0.4 > 3 * opacity[:, :35].mean()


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

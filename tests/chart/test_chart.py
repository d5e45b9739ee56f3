import csv

import numpy as np
import pytest
import tifffile
from support import cli

from noisepipe import add_noise, analyze_chart
from noisepipe.chart.patches import Patch, grid_patches, read_patches
from noisepipe.cli.demo_archive import write_dng

RECTANGLES = [(100 * c + 10, 100 * r + 10, 80, 80) for r in range(3) for c in range(4)]
LIGHT = np.kron(np.geomspace(20, 3000, 12).reshape(3, 4), np.ones((100, 100)))


def shot(light, seed=0):
    return add_noise(light + 200, 2, 16 - 400, 200, seed).round().astype("uint16")


def ratios(analysis):
    return {(row["domain"], row["model"]): row["tail_ratio"] for row in analysis.tail_ratios}


def test_poisson_gaussian_data_matches_its_models():
    analysis = analyze_chart(shot(LIGHT), RECTANGLES, dark=shot(0 * LIGHT))
    (fit,) = analysis.fits
    assert (fit["alpha"], fit["dark_variance"]) == pytest.approx((2, 16), rel=0.03)
    assert (fit["beta"], fit["dark_mean"]) == pytest.approx((192, 200), abs=2)
    assert len(ratios(analysis)) == 4 * 3 + 3 * 4 + 2
    assert list(ratios(analysis).values()) == pytest.approx([1] * 26, abs=0.07)


def test_heavy_tails_show_in_pixels_and_haar_more_than_in_the_dct():
    noise = np.random.default_rng(0).standard_t(5, LIGHT.shape) * np.sqrt(0.6 * 2 * LIGHT)
    found = ratios(analyze_chart(LIGHT + noise, RECTANGLES))
    pixel, haar, dct = (found[domain, "Poisson"] for domain in ("pixel", "Haar, zero mean", "DCT"))
    assert pixel > haar > dct > 1


def test_a_gradient_loses_its_patches():
    light = LIGHT.copy()
    light[200:] *= np.linspace(0.97, 1.03, 100)[:, None]
    dropped = [row["dropped"] for row in analyze_chart(shot(light), RECTANGLES).patches]
    assert all("ANOVA" in reason for reason in dropped[8:])
    assert sum(map(bool, dropped[:8])) <= 1


def test_the_command_treats_mosaic_colours_apart(tmp_path):
    colours = np.tile([[0.5, 1], [1, 0.25]], (150, 200))
    write_dng(tmp_path / "chart.dng", shot(LIGHT * colours), 200, 16383)
    write_dng(tmp_path / "dark.dng", shot(0 * LIGHT), 200, 16383)
    (tmp_path / "grid.csv").write_text("rows,columns,x,y\n3,4,0,0\n,,400,0\n,,400,300\n,,0,300\n")
    done = cli("chart", "chart.dng", "--patches", "grid.csv", "--dark", "dark.dng", cwd=tmp_path)
    assert "Haar-Fisz" in done.stdout
    fits = list(csv.DictReader((tmp_path / "chart" / "fits.csv").read_text().splitlines()))
    assert [fit["channel"] for fit in fits] == ["R", "G1", "G2", "B"]
    assert [float(fit["alpha"]) for fit in fits] == pytest.approx([2] * 4, rel=0.1)
    assert len(list((tmp_path / "chart").glob("qq-*.png"))) == 4


@pytest.mark.parametrize(
    ("lines", "code", "cause"),
    [
        ("0,0,50,50\n390,0,50,50", 2, "patch 2 (x=390, y=0, 50×50) lies outside"),
        ("10,10,80,80\n50,50,100,100\n150,50,100,100", 1, "2 not uniform"),
        ("10,ten,80,80", 2, "line 2: y = 'ten'"),
    ],
)
def test_bad_patches_name_the_cause(tmp_path, lines, code, cause):
    tifffile.imwrite(tmp_path / "chart.tif", shot(LIGHT))
    (tmp_path / "p.csv").write_text(f"x,y,width,height\n{lines}")
    assert cause in cli("chart", "chart.tif", "--patches", "p.csv", code=code, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    "content",
    [
        "name,x,y,width,height\r\né,1,2,30,40\r\n".encode("utf-8-sig"),
        "Name\tX\tY\tWidth\tHeight\né\t1\t2\t30\t40\n\t\t\t\t\n".encode("utf-16"),
        'sep=;\nMy chart\n\n"name"; x ;y;width;height;\né;1,0;2;30;40;\n'.encode("cp1252"),
    ],
)
def test_the_patch_file_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    assert read_patches(tmp_path / "p.csv") == [Patch(1, 2, 30, 40, "é")]


def test_a_grid_takes_its_corners_in_any_order():
    patches = grid_patches(3, 4, [(400, 300), (0, 0), (0, 300), (400, 0)])
    assert patches[6] == Patch(225, 125, 50, 50, "r2c3")

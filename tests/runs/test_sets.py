"""Files that make one image. What they give is held against the same pixels in one file."""

import json
import uuid

import numpy as np
import pytest
import tifffile
from support import cli, exposed, flat, measured, ramp, reprocess, results, rows, run, write_raster

from noisepipe.common.errors import UsageError
from noisepipe.planning.sets import pattern_place
from noisepipe.planning.settings import load_settings

FRAMES = r"frame_(?P<t>\d+)"
BOTH = ["robust", "temporal"]
SCENE = ramp((64, 80)) + flat((64, 80), 60, 99, level=200)  # with a grain that siblings cancel


def exposures(*counts):
    planes = [exposed(SCENE, seed=seed) for seed in range(np.prod(counts))]
    return np.reshape(planes, (*counts, *SCENE.shape))


def as_one_file(folder, values, axes, **settings):
    tifffile.imwrite(folder / "one.tif", values, photometric="minisblack", metadata={"axes": axes})
    return sigmas(measured(folder / "one.tif", **settings))


def sigmas(found):
    return {(row["method"], row["plane"]): row["sigma"] for row in found if row["sigma"]}


def write_frames(folder, values, first=1):
    for t, frame in enumerate(values, first):
        tifffile.imwrite(folder / f"frame_{t}.tif", frame)


def latest(out):
    query = "FROM noise WHERE run = (SELECT last(run ORDER BY started_at) FROM runs)"
    return sorted((row["path"], row["method"]) for row in rows(out, query))


def test_a_folder_of_frames_is_a_movie_that_can_grow(archive, out, tmp_path):
    movie = exposures(13)
    write_frames(archive, movie[:12])
    tifffile.imwrite(archive / "other.tif", flat())
    run(archive, out, sets=FRAMES, methods=BOTH)
    other, *found = rows(out, "FROM noise WHERE sigma > 0 ORDER BY image_set NULLS FIRST, t")
    assert (other["image_set"], other["settings"]) == (None, "{}")
    assert {row["image_set"] for row in found} == {f"{archive}/frame_{{t}}.tif"}
    assert [row["path"] for row in found] == [f"frame_{t}.tif" for t in (*range(1, 13), 1)]
    assert sigmas(found) == as_one_file(tmp_path, movie[:12], "TYX", methods=BOTH)
    assert run(archive, out, sets=FRAMES, methods=BOTH).sources == 0
    assert run(archive / "frame_5.tif", out, sets=FRAMES).sources == 0
    assert reprocess(out).sources == 0

    write_frames(archive, movie[12:], 13)
    run(archive, out, sets=FRAMES, methods=BOTH)
    assert latest(out) == [
        ("frame_1.tif", "temporal"),
        *((f"frame_{t}.tif", "robust") for t in (11, 12, 13)),
        ("frame_13.tif", "temporal"),
    ]
    expected = as_one_file(tmp_path, movie, "TYX", methods=BOTH)
    assert sigmas(rows(out, "FROM noise WHERE image_set IS NOT NULL")) == expected

    for file in archive.iterdir():
        file.unlink()
    assert reprocess(out, "path IN ('frame_1.tif', 'frame_7.tif')", force=True).sources == 2
    assert sigmas(rows(out, "FROM noise WHERE image_set IS NOT NULL")) == expected


def test_axes_in_folders_and_names_and_within_the_files(archive, out, tmp_path):
    values = exposures(3, 2, 2)
    for t, c in np.ndindex(3, 2):
        folder = archive / ("DAPI", "GFP")[c]
        folder.mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"{9 + t}.tif", values[t, :, c], metadata={"axes": "ZYX"})
    settings = {"methods": BOTH, "every": 2}
    run(archive, out, sets=r"(?P<c>\w+)/(?P<t>\d+)\.tif", **settings)
    assert sigmas(rows(out)) == as_one_file(tmp_path, values, "TZCYX", **settings)
    named = rows(out, "SELECT DISTINCT c, channel FROM noise WHERE sigma > 0 ORDER BY c")
    assert named == [{"c": 0, "channel": "DAPI"}, {"c": 1, "channel": "GFP"}]


def test_bad_members_cost_only_their_own_rows(archive, out):
    movie = exposures(7)
    write_frames(archive, movie)
    (archive / "frame_1.tif").write_bytes(b"II*\0nonsense")
    tifffile.imwrite(archive / "frame_4.tif", flat((50, 50)))
    assert run(archive, out, sets=FRAMES, methods=BOTH).failed == 1
    found = rows(out, "FROM noise WHERE sigma > 0 ORDER BY method, path")
    assert [row["path"][6] for row in found] == list("2345672")
    assert found[-1]["sigma"] == pytest.approx((2 * found[-1]["level"] + 25) ** 0.5, 0.03)
    assert run(archive, out, sets=FRAMES, methods=BOTH).sources == 0

    write_frames(archive, movie[:1])
    run(archive, out, sets=FRAMES, methods=BOTH)
    query = "SELECT path FROM noise WHERE method = 'temporal' AND sigma > 0"
    assert rows(out, query) == [{"path": "frame_1.tif"}]


def test_a_products_bands_of_one_grid_are_siblings(archive, out, tmp_path):
    bands = exposures(6)
    safe = archive / "S2B_MSIL1C_20240101.SAFE"
    for name, band in zip(("B02", "B03", "B08", "B8A", "B11", "B01"), bands, strict=True):
        write_raster(safe / "GRANULE/L1C/IMG_DATA" / f"T32_{name}.jp2", band, "JP2OpenJPEG")
    scene = "LC09_L1TP_190026_20240101_20240102_02_T1"
    for name, band in zip(("B2", "B7", "B10", "B8"), bands, strict=False):
        write_raster(archive / f"{scene}_{name}.TIF", band)
    run(archive, out)
    found = {row["channel"]: row for row in rows(out)}
    assert {row["image_set"] for row in found.values()} == {str(safe), str(archive / scene)}
    assert {(row["plane"], row["c"]) for row in found.values()} == {("", 0)}
    for names in (("B02", "B03", "B08"), ("B2", "B7", "B10")):
        expected = as_one_file(tmp_path, bands[:3], "CYX", nodata=0)
        assert [found[name]["sigma"] for name in names] == list(expected.values())
    alone = [as_one_file(tmp_path, bands[i], "YX", nodata=0)["robust", ""] for i in (5, 3)]
    assert [found[name]["sigma"] for name in ("B01", "B8")] == alone
    single = measured(tmp_path / "one.tif", nodata=0)[0]
    assert found["B8A"]["sigma_low"] != single["sigma_low"]  # the same pixels, but beside B11


@pytest.mark.parametrize("companion", [False, True])
def test_the_files_of_an_ome_image(archive, out, tmp_path, companion):
    values = exposures(3, 2)
    files = {(t, c): (f"{'zyx'[t]}{c}.ome.tif", uuid.uuid4().urn) for t, c in np.ndindex(3, 2)}
    head = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    body = '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
    body += 'SizeX="80" SizeY="64" SizeC="2" SizeZ="1" SizeT="3">'
    body += "".join(f'<Channel ID="Channel:{c}" SamplesPerPixel="1"/>' for c in range(2))
    for (t, c), (name, urn) in files.items():
        body += f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="1">'
        body += f'<UUID FileName="{name}">{urn}</UUID></TiffData>'
    body += "</Pixels></Image>"
    if companion:
        (archive / "all.companion.ome").write_text(f"{head}>{body}</OME>")
        body = '<BinaryOnly MetadataFile="all.companion.ome" UUID="urn:uuid:0"/>'
    for at, (name, urn) in files.items():
        description = f'{head} UUID="{urn}">{body}</OME>'
        tifffile.imwrite(archive / name, values[at], description=description, metadata=None)
    run(archive, out, methods=BOTH)
    assert {row["image_set"] for row in rows(out)} == {str(archive / "x0.ome.tif")}
    assert sigmas(rows(out)) == as_one_file(tmp_path, values, "TCYX", methods=BOTH)
    assert run(archive, out, methods=BOTH).sources == 0


def test_file_by_file_ends_as_all_at_once(archive, out, tmp_path):
    write_frames(archive, exposures(3))
    for file in sorted(archive.iterdir()):
        run(file, out, sets=FRAMES)
    assert [row["t"] for row in rows(out)] == [None, 1, 2]
    reprocess(out)
    run(archive, tmp_path / "all", sets=FRAMES)
    assert results(out) == results(tmp_path / "all")


def test_numbers_sort_as_numbers(archive, out):
    depths = ["-10", "-1.5", "0", "0.25", "2", "010"]
    for depth in depths:
        tifffile.imwrite(archive / f"z{depth}.tif", flat((32, 32)))
    run(archive, out, sets=r"z(?P<z>.+)\.tif", store=False)
    found = rows(out, "SELECT path FROM noise ORDER BY z")
    assert [row["path"] for row in found] == [f"z{depth}.tif" for depth in depths]


def test_paths_must_agree_outside_the_groups():
    paths = ("a/frame_1.tif", "a/frame_22.tif", "b/frame_1.tif", "a/frame_1.png")
    names = [pattern_place(FRAMES, path, f"/frame_3/{path}").name for path in paths]
    assert names[0] == names[1] == "/frame_3/a/frame_{t}.tif"
    assert len(set(names)) == 3


@pytest.mark.parametrize("pattern", [r"(?P<time>\d+)", r"(?P<t>\d+", r"\d+"])
def test_a_pattern_needs_an_axis(pattern):
    with pytest.raises(UsageError, match="sets"):
        load_settings(sets=pattern)


@pytest.mark.parametrize("flag", [("--sets", r"img(?P<t>\d+)"), ("--axes", "*.h5=y,x,c")])
def test_a_pattern_that_matches_nothing_shows_what_there_is(archive, out, flag):
    write_frames(archive, exposures(2))
    told = cli("run", archive, "--out", out, *flag, code=2).stderr
    assert "matches no source" in told
    assert "frame_1.tif" in told
    assert not out.exists()


def test_a_dry_run_shows_the_plan_and_writes_nothing(archive, out, tmp_path):
    write_frames(archive, exposures(3))
    tifffile.imwrite(archive / "stack\x1b.tif", exposures(6), photometric="minisblack")
    flags = ("--sets", FRAMES, "--axes", "stack*=t,c:2,y,x", "--dry-run")
    shown = cli("run", archive, "--out", out, *flags).stdout
    lines = [line.split() for line in shown.splitlines()]
    assert lines[1] == ["stack\\x1b.tif", "t:3,c:2,y:64,x:80", "uint16", "6", "61.4", "kB"]
    path, name, *place = lines[3][:4]
    assert (path, name[-21:], place) == (
        "frame_2.tif",
        "archive/frame_{t}.tif",
        ["t=1", "y:64,x:80"],
    )
    assert "9 planes in 4 sources and 1 set" in shown
    assert "92.2 kB" in shown
    assert not out.exists()

    run(archive, out, sets=FRAMES)
    (archive / "empty.tif").touch()
    before = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}
    shown = cli("run", archive, "--out", out, *flags, code=1).stdout
    assert ("3 unchanged" in shown, "empty.tif: the file is empty" in shown) == (True, True)
    assert {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")} == before
    assert json.loads(rows(out)[0]["settings"]) == {"sets": FRAMES}

import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from support import exposed, flat, ramp, rows, write_tiffs

import noisepipe
from noisepipe import estimate, estimate_planes

GAINS = [1, 2, 4]
CUBE = np.stack([exposed(ramp((160, 192)), gain, seed=gain) for gain in GAINS])
BANDS = xr.DataArray(CUBE, dims=("band", "lat", "lon"), coords={"band": ["r", "g", "b"]})


@pytest.mark.parametrize(
    ("image", "axes", "planes"),
    [
        (CUBE, None, "frame"),
        (np.moveaxis(CUBE, 0, -1), None, "c"),
        (np.moveaxis(CUBE, 0, 1), "y,z,x", "z"),
        (np.ma.masked_equal(CUBE[None], CUBE.max()), ("t", "y", "x"), "t"),
        (da.from_array(CUBE, (1, 70, 70)), "c,y,x", "c"),
        (BANDS.transpose("lon", "band", "lat").chunk(), None, "c"),
        (BANDS.to_dataset("band"), None, "series"),
    ],
)
def test_estimate_planes_takes_any_array(image, axes, planes):
    found = estimate_planes(image, axes=axes)
    assert list(found.plane) == [f"{planes}={i}" for i in range(3)]
    assert list(found.a) == pytest.approx(GAINS, rel=0.06)
    assert list(found.channel.dropna()) == ["r", "g", "b"] * hasattr(image, "dims")


def test_an_arrays_own_facts_are_used():
    times = pd.date_range("2024-05-01", periods=3)
    attributes = {"scale_factor": 1e-4, "add_offset": -0.01, "units": "reflectance"}
    movie = xr.DataArray(
        CUBE, dims=("time", "y", "x"), coords={"time": times}, attrs=attributes, name="mask"
    )
    found = estimate_planes(movie, every=2)
    assert list(found.acquired_at.dt.day) == [1, 3]
    assert list(found.snr) == pytest.approx(list((found.level - 100) / found.sigma))


def test_a_file_gives_the_rows_of_a_run_and_nothing_is_written(archive, out):
    tifffile.imwrite(archive / "a.tif", CUBE, imagej=True, metadata={"axes": "CYX"})
    found = estimate_planes(archive / "a.tif", black_level=np.uint16(0))
    assert [file.name for file in archive.parent.rglob("*")] == ["archive", "a.tif"]
    summary = noisepipe.run(archive, out, black_level=0, workers=1, methods="robust")
    assert (summary.ok, summary.sources, summary.rows["ok"]) == (True, 1, 3)
    for name in ("plane", "sigma", "snr", "source"):
        assert list(found[name]) == [row[name] for row in rows(out)]
    with noisepipe.open_catalog(out) as catalog:
        assert len(catalog.sql("FROM noise WHERE source = ?", [archive / "a.tif"])) == 3


def test_estimate_planes_names_what_is_wrong(tmp_path):
    (tmp_path / "a.tif").write_bytes(b"II*\0 nonsense")
    for image, given, message in (
        (tmp_path / "a.tif", {}, "a.tif.*corrupt"),
        (tmp_path / "b.tif", {}, "b.tif does not exist"),
        (CUBE, {"axes": "y,x"}, "does not fit"),
        (np.arange(99), {}, "no two axes"),
        (CUBE, {"sampel": 3}, "sampel"),
    ):
        with pytest.raises(Exception, match=message):
            estimate_planes(image, **given)


def test_run_works_in_a_plain_script_without_prefect(archive, out):
    write_tiffs(archive, 2)
    (archive.parent / "script.py").write_text(
        "import pathlib, sys, noisepipe\n"
        "print(noisepipe.run([pathlib.Path('archive')], pathlib.Path('workspace')))\n"
        "assert 'prefect' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=archive.parent, text=True)
    assert ("2 sources processed" in printed, len(rows(out))) == (True, 2)


@pytest.mark.parametrize("dims", [("y", "x", "time"), ("Y", "T", "X"), ("row", "col", "time")])
def test_estimate_honours_the_names_of_a_movies_axes(dims):
    frames = np.stack([exposed(ramp((96, 128)), seed=i) for i in range(20)])
    time = next(dim for dim in dims if dim[0] in "tT")
    movie = xr.DataArray(frames, dims=(time, *(dim for dim in dims if dim != time))).transpose(
        *dims
    )
    assert estimate(movie, "temporal").a == estimate(frames, "temporal").a


@pytest.mark.parametrize("index", [np.s_[None], np.s_[..., None], np.s_[None, :, None]])
def test_estimate_drops_axes_of_length_one(index):
    assert estimate(flat()[index]).sigma == estimate(flat()).sigma


@pytest.mark.parametrize("method", ["robust", "temporal"])
@pytest.mark.parametrize(
    "many", [CUBE.T, CUBE[[[0, 1]] * 2], BANDS, BANDS.to_dataset("band"), "a.tif"]
)
def test_estimate_points_to_estimate_planes(many, method):
    with pytest.raises(ValueError, match="estimate_planes"):
        estimate(many, method)

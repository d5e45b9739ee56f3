"""A copy is a dataset that others can read, and counts only when whole."""

import os
import shutil

import mrcfile
import numpy as np
import pytest
import rasterio
import rioxarray  # it gives xarray `rio`
import tifffile
import xarray as xr
from astropy.io import fits
from support import flat, reprocess, rows, run, stored, stored_files, write_raster


def copies(out):
    return {row["path"]: stored(out, row) for row in rows(out)}


def test_a_microscopes_coordinates(archive, out):
    def write(name, start):
        stated = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "µ/GFP"]}, "AcquisitionDate": start}
        stated |= {"PhysicalSizeX": 110, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.12}
        stated |= {"PhysicalSizeZ": 0.5, "Plane": {"DeltaT": np.repeat([0, 1.5, 4], 4).tolist()}}
        tifffile.imwrite(archive / name, flat((3, 2, 2, 32, 40)), metadata=stated)

    write("a.ome.tif", "2024-05-06T07:08:09")
    write("b.ome.tif", "2025-01-01T00:00:00")
    imagej = {"axes": "TYX", "unit": "micron", "finterval": 0.25}
    tifffile.imwrite(
        archive / "c.tif", flat((2, 32, 40)), imagej=True, resolution=(4, 4), metadata=imagej
    )
    mrcfile.write(archive / "d.mrc", flat((32, 40)), voxel_size=1.5)
    run(archive, out)
    first, second, third, fourth = copies(out).values()
    assert first["image"].dims == ("t", "z", "c", "y", "x")
    np.testing.assert_array_equal(first["image"].sel(c="µ/GFP"), flat((3, 2, 2, 32, 40))[:, :, 1])
    assert [float(first[dim][1]) for dim in "xyz"] == pytest.approx([0.11, 0.12, 0.5])
    assert first["x"].units == "um"
    assert first["t"][1] == np.datetime64("2024-05-06T07:08:10.5")
    assert second["t"][2] == np.datetime64("2025-01-01T00:00:04")
    assert second.source == str(archive / "b.ome.tif")
    assert (float(third["x"][1]), float(third["t"][1]), third["t"].units) == (0.25, 0.25, "s")
    assert float(fourth["x"][1]) == pytest.approx(1.5e-4)


def test_rioxarray_reads_the_place(archive, out):
    places = {
        "a.tif": ("EPSG:32632", rasterio.Affine(10, 0, 6e5, 0, -10, 52e5)),
        "b.tif": ("EPSG:4326", rasterio.Affine(0.001, 0, 11, 0, -0.002, 47)),
        "c.tif": ("EPSG:32611", rasterio.Affine(9, 2, 4e5, 2, -9, 41e5)),
    }
    for name, (crs, transform) in places.items():
        with rasterio.open(write_raster(archive / name, flat((2, 40, 50)), nodata=0), "r+") as file:
            file.crs, file.transform = crs, transform
    with rioxarray.open_rasterio(archive / "a.tif") as raster:
        raster.rename("light").to_netcdf(archive / "d.nc", engine="h5netcdf")
    run(archive, out)
    found = copies(out)
    for name, (crs, transform) in (places | {"d.nc": places["a.tif"]}).items():
        image = found[name]["image"]
        assert (image.rio.crs, image.dtype) == (crs, "uint16")
        assert image.rio.transform().almost_equals(transform)
    assert (found["a.tif"]["x"][0], found["b.tif"]["y"][0]) == (600005, 46.999)


def test_pixels_stay_exact_in_every_type(archive, out):
    rng = np.random.default_rng(0)
    arrays = {
        name: np.frombuffer(rng.bytes(33 * 35 * np.dtype(name).itemsize), name).reshape(33, 35)
        for name in ("u1", "i1", "u2", "i2", "u4", "i8", "f2", "f4", "f8")
    }
    arrays |= {"bool": rng.random((33, 35)) < 0.5, "zeros": np.zeros((33, 35), "u2")}
    for name, values in arrays.items():
        tifffile.imwrite(archive / f"{name}.tif", values, byteorder=">")
    run(archive, out, chunk=16)
    for name, copy in copies(out).items():
        values = arrays[name.removesuffix(".tif")]
        assert (copy["image"].dtype, copy["image"].values.tobytes()) == (
            values.dtype,
            values.tobytes(),
        )
    assert run(archive, out).sources == 0


def test_the_time_of_a_single_image_and_a_file_with_none(archive, out):
    for year in (2020, 2300, 2021):  # the second is no date
        tifffile.imwrite(archive / f"{year}.tif", flat(), datetime=f"{year}:03:04 05:06:07")
    fits.BinTableHDU(np.zeros(3, [("flux", "f4")])).writeto(archive / "table.fits")
    assert run(archive, out).unselected == 1
    first, second, undated, table = copies(out).values()
    assert first["time"] == np.datetime64("2020-03-04T05:06:07")
    assert second["image"]["time"] == np.datetime64("2021-03-04T05:06:07")
    assert (list(undated.variables), list(table.variables)) == (["image"], [])
    assert run(archive, out).sources == 0


def test_series_keep_their_own_coordinates(archive, out):
    with tifffile.TiffWriter(archive / "a.ome.tif") as file:
        for size in (1, 2):
            file.write(flat((32, 40)), metadata={"PhysicalSizeX": size})
    run(archive, out)
    copy = stored(out, rows(out)[0])
    assert (copy["image"]["x"][1], copy["image_1"]["x_1"][1]) == (1, 2)


def flip(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def rot(file):
    """With no trace in the file's size or time."""
    found = file.stat()
    flip(file)
    os.utime(file, ns=(found.st_atime_ns, found.st_mtime_ns))


DAMAGES = {
    "lost chunk": lambda group: (group / "image" / "c.0.1.1").unlink(),
    "cut chunk": lambda group: os.truncate(group / "image" / "c.0.0.0", 100),
    "flipped bit": lambda group: flip(group / "image" / "c.0.0.1"),
    "lost coordinate": lambda group: shutil.rmtree(group / "x"),
    "cut metadata": lambda group: os.truncate(group / "zarr.json", 100),
    "all": shutil.rmtree,
}


@pytest.mark.parametrize("again", ["run", "reprocess"])
def test_a_damaged_copy_is_made_again(archive, out, again):
    for name in (*DAMAGES, "sound"):
        write_raster(archive / f"{name}.tif", flat(), tiled=True, blockxsize=32, blockysize=32)
    run(archive, out, chunk=64)
    files, before = stored_files(out), rows(out)
    for row in before:
        DAMAGES.get(row["path"].removesuffix(".tif"), str)(out / row["store"])
    summary = run(archive, out, chunk=64) if again == "run" else reprocess(out, chunk=64)
    assert (summary.sources, summary.failed) == (len(DAMAGES), 0)
    assert stored_files(out) == files
    assert [row["sigma"] for row in rows(out)] == [row["sigma"] for row in before]


def test_damage_that_only_reading_shows_is_never_measured(archive, out):
    for name in ("kept", "gone"):
        tifffile.imwrite(archive / f"{name}.tif", flat())
    run(archive, out)
    files = stored_files(out)
    for chunk in out.glob("images/*/*/image/c.*"):
        rot(chunk)
    (archive / "gone.tif").unlink()
    (message,) = reprocess(out, methods=["percentile"]).failures
    assert "gone.tif: its copy is damaged" in message
    assert [row["path"] for row in rows(out) if row["sigma"]] == ["gone.tif", *["kept.tif"] * 2]
    assert [
        path.parts[2][:4] for path, kept in stored_files(out).items() if kept != files[path]
    ] == ["gone"]


def test_a_workspace_copied_without_its_times_is_still_whole(archive, out):
    tifffile.imwrite(archive / "a.tif", flat())
    run(archive, out)
    (root,) = out.glob("images/*/*/zarr.json")
    os.utime(root, (0, 0))
    assert run(archive, out).sources == 0
    assert xr.open_zarr(root.parent)["image"].shape == flat().shape

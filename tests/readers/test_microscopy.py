import os

import mrcfile
import numpy as np
import pytest
import zarr
from astropy.io import fits
from pylibCZIrw import czi
from reading import assert_reads
from support import flat, measured, reprocess, rows, run


def write_ome_zarr(group, pixels, version):
    kinds = {"t": "time", "c": "channel", "y": "space", "x": "space"}
    for level in range(2):
        group.create_array(str(level), data=pixels[..., :: level + 1, :: level + 1])
    axes = [{"name": name, "type": kind} for name, kind in kinds.items()]
    stated = {
        "multiscales": [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}],
        "omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]},
    }
    describe(group, stated, version)
    group.create_group("labels").create_array("cells", data=pixels)


def describe(group, stated, version):
    group.attrs.update({"ome": stated | {"version": version}} if version == "0.5" else stated)


@pytest.mark.parametrize(("version", "zarr_format"), [("0.4", 2), ("0.5", 3)])
def test_an_ome_zarr_plate_is_read_in_place(archive, out, version, zarr_format):
    plate = zarr.create_group(archive / "plate.zarr", zarr_format=zarr_format)
    describe(plate, {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}, version)
    for path in ("A/1", "B/2"):
        well = plate.create_group(path)
        describe(well, {"well": {"images": [{"path": "0"}]}}, version)
        write_ome_zarr(well.create_group("0"), flat((1, 2, 96, 128)), version)
    run(archive, out)
    found = rows(out)
    assert [row["plane"] for row in found] == [f"series={s},c={c}" for s in (0, 1) for c in (0, 1)]
    assert (found[3]["channel"], found[3]["labels"]["well"], found[3]["store"]) == (
        "GFP",
        "B2",
        None,
    )
    assert run(archive, out).sources == 0
    assert reprocess(out, methods=["percentile"]).rows["ok"] == 4
    plate["A/1/0/0"][0, 0, :5] = 0
    assert run(archive, out).sources == 1


def test_czi_scenes_and_mosaics(tmp_path):
    tiles = flat((2, 2, 2, 96, 128))  # scene, channel, tile
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, channel, tile in np.ndindex(2, 2, 2):
            where = (1000 * scene + 128 * tile, 50)
            file.write(tiles[scene, channel, tile], where, {"C": channel}, scene=scene)
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"})
    assert_reads(
        tmp_path / "a.czi", np.concatenate([tiles[1, :, 0], tiles[1, :, 1]], -1), "c y x", 1
    )
    last = measured(tmp_path / "a.czi", chunk=100)[-1]
    assert (last["plane"], last["channel"], last["status"]) == ("series=1,c=1", "GFP", "ok")


def test_czi_channels_of_different_types(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(flat(), plane={"C": 0})
        file.write(flat((96, 128, 3), level=99, dtype="uint8"), plane={"C": 1})
    found = measured(tmp_path / "a.czi")
    assert [(row["c"], row["dtype"]) for row in found] == [(0, "uint16"), *[(1, "uint8")] * 3]
    assert len({row["plane"] for row in found}) == 4


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.mrc", "float16"), ("a.mrc", ">i2"), ("a.mrc.gz", "f4")]
)
def test_mrc(tmp_path, name, dtype):
    stack = flat((3, 96, 128), dtype=dtype, level=100)
    with mrcfile.new(tmp_path / name, stack, "gzip" if "gz" in name else None) as file:
        file.set_image_stack()
    assert_reads(tmp_path / name, stack, "frame y x")


def test_fits_extensions_bzero_and_fpack(tmp_path):
    header = fits.Header(
        {"INSTRUME": "CCD", "EXPTIME": 30, "DATE-OBS": "2021-02-03T04:05:06", "EGAIN": 2}
    )
    units = [
        fits.PrimaryHDU(header=header),
        fits.ImageHDU(flat(level=40000), name="SCI"),
        fits.ImageHDU(flat(), name="DQ"),
        fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1])]),
        fits.CompImageHDU(flat((2, 96, 128))),
        fits.CompImageHDU(flat(dtype="float32")),
    ]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    assert_reads(tmp_path / "a.fits", flat(level=40000), "y x")
    assert_reads(tmp_path / "a.fits", flat((2, 96, 128)), "frame y x", 1)
    found = measured(tmp_path / "a.fits")
    assert ["compressed" in row["flags"] for row in found] == [False, False, False, True]
    assert [found[0][k] for k in ("channel", "instrument", "exposure", "stated_a")] == [
        "SCI",
        "CCD",
        30,
        0.5,
    ]


def test_a_fits_bayer_pattern(tmp_path):
    fits.writeto(tmp_path / "a.fits", flat(), fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 1}))
    assert [row["channel"] for row in measured(tmp_path / "a.fits")] == ["G1", "R", "B", "G2"]


@pytest.mark.parametrize("name", ["a.fits", "a.mrc", "a.czi"])
def test_truncated_files_fail(tmp_path, name):
    file = tmp_path / name
    if name == "a.czi":
        with czi.create_czi(str(file)) as opened:
            opened.write(flat())
    else:
        (fits.writeto if name == "a.fits" else mrcfile.write)(file, flat())
    os.truncate(file, file.stat().st_size // 2)
    assert [row["status"] for row in measured(file)] == ["failed"]

"""Each format's file, cut short and with bytes of its header changed, in real worker processes."""

import os
import shutil

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from pylibCZIrw import czi
from scipy.io import netcdf_file
from support import flat, rows, run, stored, write_raster

from noisepipe.cli.demo_archive import write_dng

STACK = flat((5, 48, 56))
REAL = ("formats/nd2/cluster.nd2", "formats/lsm/test.lsm", "reported/real/08_carbon.dm3")
REAL += ("formats/lif/LeicaLASX_wavelength-sweep_example.lif",)


def write_every_format(folder):
    tifffile.imwrite(folder / "plain.tif", STACK, metadata=None)
    tifffile.imwrite(folder / "packed.tif", STACK, compression="zlib", tile=(16, 16))
    tifffile.imwrite(folder / "imagej.tif", STACK, imagej=True)
    tifffile.imwrite(folder / "a.ome.tif", STACK, metadata={"axes": "ZYX"})
    write_raster(folder / "geo.tif", STACK)
    write_raster(folder / "a.jp2", STACK[0], "JP2OpenJPEG")
    write_raster(folder / "envi.bsq", STACK, "ENVI")
    Image.fromarray(STACK[0]).save(folder / "a.png")
    Image.fromarray(STACK[0].astype("u1")).save(folder / "a.jpg")
    write_dng(folder / "a.dng", STACK[0], 0, 4095)
    fits.HDUList([fits.PrimaryHDU(STACK), fits.ImageHDU(STACK[0])]).writeto(folder / "a.fits")
    mrcfile.write(folder / "a.mrc", STACK)
    with h5py.File(folder / "a.h5", "w") as file:
        file["data"] = STACK
    with netcdf_file(folder / "a.nc", "w") as file:
        for name, size in zip("tyx", STACK.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("light", "i2", ("t", "y", "x"))[:] = STACK
    with czi.create_czi(str(folder / "a.czi")) as file:
        for t, plane in enumerate(STACK):
            file.write(plane, plane={"T": t})


def planes(out, row):
    arrays = stored(out, row).data_vars.values()
    stacks = (a.transpose(..., *[d for d in a.dims if d[0] in "yx"]).values for a in arrays)
    return [p.tobytes() for stack in stacks for p in stack.reshape(-1, *stack.shape[-2:])]


def is_right(path, found, right):
    """Without a checksum a changed offset still makes a valid file, and in JPEG so does a changed
    table or width. Then the planes must at least keep their number, size and type."""
    expected = right[os.path.basename(path)]
    if path.startswith("cut") or path.endswith((".png", "packed.tif", ".fits", ".nc")):
        return found == expected
    return path.endswith(".jpg") or list(map(len, found)) == list(map(len, expected))


def assert_damage_is_never_measured(sound, archive, out):
    rng = np.random.default_rng(0)
    for file in sorted(f for f in sound.iterdir() if f.suffix not in (".hdr", ".xml")):
        content, (stem, _, suffix) = file.read_bytes(), file.name.partition(".")
        variants = {f"cut{i}": content[: int(i * len(content) / 100)] for i in (1, 20, 50, 77, 96)}
        for at in () if suffix == "bsq" else rng.choice(100, 6, replace=False):
            variants[f"flip{at}"] = content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :]
        for kind, changed in (variants | {"sound": content}).items():
            (archive / kind).mkdir(exist_ok=True)
            (archive / kind / file.name).write_bytes(changed)
            if suffix == "bsq":
                shutil.copy(sound / f"{stem}.hdr", archive / kind)
    run(archive, out, workers=2, timeout=60, every=1000, channels=[0], siblings=False)
    found = {row["path"]: row for row in rows(out)}
    assert len(found) == sum(f.suffix != ".hdr" for f in archive.glob("*/*"))
    right = {
        os.path.basename(p): planes(out, r) for p, r in found.items() if p.startswith("sound/")
    }
    wrong = []
    for path, row in found.items():
        assert not {"hung", "error"} & set(row["flags"]), path
        if row["status"] == "failed":
            assert row["message"].startswith(f"{archive}/{path}: ")
        elif row["status"] != "skipped" and not is_right(path, planes(out, row), right):
            wrong.append(path)
    assert wrong == []


@pytest.mark.filterwarnings("ignore")
def test_the_formats_that_can_be_written(archive, out, tmp_path):
    (tmp_path / "sound").mkdir()
    write_every_format(tmp_path / "sound")
    assert_damage_is_never_measured(tmp_path / "sound", archive, out)


@pytest.mark.filterwarnings("ignore")
def test_the_others(shared, archive, out, tmp_path):
    (tmp_path / "sound").mkdir()
    for name in REAL:
        shutil.copy(shared / "data" / name, tmp_path / "sound")
    assert_damage_is_never_measured(tmp_path / "sound", archive, out)

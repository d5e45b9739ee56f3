import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from reading import assert_reads
from support import flat, measured

from noisepipe.cli.demo_archive import write_dng

X_TRANS = "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG".replace(" ", "")


@pytest.mark.parametrize("shape", [(40, 50), (40, 50, 2), (40, 50, 3), (40, 50, 4)])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_png_keeps_every_bit(tmp_path, shape, dtype):
    image = flat(shape, dtype=dtype, level=np.iinfo(dtype).max / 2)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(image))
    found = assert_reads(tmp_path / "a.png", image)
    assert (found.alpha is not None) == (shape[2:] in ((2,), (4,)))


def test_jpeg_is_flagged_and_gives_its_exif(tmp_path):
    exif = Image.Exif()
    exif.update({271: "Canon", 272: "Canon R5"})
    exif.get_ifd(0x8769).update({34855: 800, 33434: 0.25, 36867: "2023:01:02 03:04:05"})
    Image.fromarray(flat((96, 128, 3), dtype="uint8", level=99)).save(tmp_path / "a.jpg", exif=exif)
    row = measured(tmp_path / "a.jpg")[0]
    assert (row["status"], "compressed" in row["flags"]) == ("suspect", True)
    assert (row["instrument"], row["iso"], row["exposure"]) == ("Canon R5", 800, 0.25)
    assert row["acquired_at"].isoformat() == "2023-01-02T03:04:05+00:00"


def test_a_palette_graphic_is_skipped(tmp_path):
    colours = Image.fromarray(flat((96, 128, 3), dtype="uint8", level=99))
    colours.quantize().save(tmp_path / "a.png")
    assert measured(tmp_path / "a.png")[0]["flags"] == ["not_sensor_data"]


def test_a_wrong_extension_is_settled_by_content(tmp_path):
    Image.fromarray(flat()).save(tmp_path / "png.tif", "PNG")
    tifffile.imwrite(tmp_path / "tiff.jpg", flat())
    assert_reads(tmp_path / "png.tif", flat())
    assert_reads(tmp_path / "tiff.jpg", flat())


def test_a_png_that_declares_terabytes_is_refused(tmp_path):
    content = bytearray(imagecodecs.png_encode(flat()))
    struct.pack_into(">II", content, 16, 400_000, 400_000)
    struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    assert measured(tmp_path / "a.png")[0]["flags"] == ["too_large"]


def test_each_bayer_colour_is_a_plane_with_its_own_black_level(tmp_path):
    mosaic = np.empty((300, 400), "uint16")
    for i, (y, x) in enumerate(np.ndindex(2, 2)):
        mosaic[y::2, x::2] = flat((150, 200), sigma=5 * (i + 1), seed=i)
    gbrg, profile = (33422, "B", 4, (1, 2, 0, 1)), (51041, "d", 2, (1e-3, 1e-6))
    write_dng(tmp_path / "a.dng", mosaic, [60, 61, 62, 63], 4095, gbrg, profile)
    assert_reads(tmp_path / "a.dng", mosaic, "y x")
    found = measured(tmp_path / "a.dng")
    assert [row["channel"] for row in found] == ["G1", "B", "R", "G2"]
    assert [row["black_level"] for row in found] == [60, 61, 62, 63]
    assert [row["sigma"] for row in found] == pytest.approx([5, 10, 15, 20], rel=0.06)
    assert (found[0]["white_level"], found[0]["height"]) == (4095, 150)
    assert found[0]["stated_a"] == pytest.approx(1e-3 * (4095 - 60))


def test_x_trans_is_measured_on_its_sub_lattices(tmp_path):
    colours = np.array(["RGB".index(letter) for letter in X_TRANS])
    mosaic = flat((360, 480)) + 500 * np.tile(colours.reshape(6, 6), (60, 80)).astype("uint16")
    pattern = (33421, "H", 2, (6, 6)), (33422, "B", 36, colours.tolist())
    write_dng(tmp_path / "a.dng", mosaic, 0, 4095, *pattern)
    found = measured(tmp_path / "a.dng")
    assert "".join(row["channel"][0] for row in found) == X_TRANS
    assert np.median([row["sigma"] for row in found]) == pytest.approx(10, rel=0.06)

import struct
from datetime import UTC, datetime
from uuid import uuid4

import numpy as np
import pytest
import tifffile
from reading import assert_reads
from support import flat, measured

from noisepipe.readers.tiff import pixels

LAYOUTS = [
    {},
    {"byteorder": ">"},
    {"bigtiff": True, "tile": (32, 48)},
    {"compression": "zlib", "predictor": True, "rowsperstrip": 7},
    {"compression": "lzw", "tile": (16, 16), "byteorder": ">"},
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("by_segments", [False, True])
@pytest.mark.parametrize(
    ("shape", "options", "dims"),
    [
        ((70, 90), {}, "y x"),
        ((5, 70, 90), {"photometric": "minisblack"}, "frame y x"),
        ((70, 90, 3), {"photometric": "rgb"}, "y x c"),
        ((2, 3, 70, 90), {"photometric": "rgb", "planarconfig": "separate"}, "frame c y x"),
    ],
)
def test_layouts(tmp_path, monkeypatch, layout, by_segments, shape, options, dims):
    if by_segments:
        monkeypatch.setattr(pixels, "_WHOLE_PAGE", 0)
    tifffile.imwrite(tmp_path / "a.tif", flat(shape), **layout, **options)
    assert_reads(tmp_path / "a.tif", flat(shape), dims)


@pytest.mark.parametrize("dtype", ["int16", "float16", "uint32", "float64"])
def test_stored_values_stay(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", flat(dtype=dtype))
    assert_reads(tmp_path / "a.tif", flat(dtype=dtype))


def test_imagej_axes_become_labels(tmp_path):
    stack = flat((2, 3, 2, 40, 50))
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    last = measured(tmp_path / "a.tif")[-1]
    assert (last["plane"], last["t"], last["z"], last["c"]) == ("t=1,z=2,c=1", 1, 2, 1)


def test_ome_series_and_metadata_without_pyramid_levels(tmp_path):
    described = {
        "axes": "CYX",
        "AcquisitionDate": "2024-05-06T07:08:09",
        "SignificantBits": 12,
        "Channel": {"Name": ["DAPI", "GFP"]},
        "Plane": {"ExposureTime": [20, 50], "ExposureTimeUnit": ["ms", "ms"]},
    }
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(flat((2, 96, 128)), subifds=1, metadata=described)
        file.write(flat((2, 48, 64)), subfiletype=1)
        file.write(flat((40, 50)))
    found = measured(tmp_path / "a.ome.tif")
    assert [row["plane"] for row in found] == ["series=0,c=0", "series=0,c=1", "series=1"]
    assert [found[1][key] for key in ("channel", "exposure", "white_level")] == ["GFP", 0.05, 4095]
    assert found[0]["acquired_at"] == datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)


@pytest.mark.parametrize("companion", [False, True])
def test_each_file_of_an_ome_set_gives_its_own_planes(tmp_path, companion):
    ids = [f"urn:uuid:{uuid4()}" for _ in range(2)]
    parts = "".join(
        f'<TiffData FirstC="{c}" FirstT="{t}" IFD="{t}" PlaneCount="1">'
        f'<UUID FileName="{c}.ome.tif">{ids[c]}</UUID></TiffData>'
        for c in range(2)
        for t in range(2)
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYTCZ" Type="uint16" SizeX="128"'
        ' SizeY="96" SizeZ="1" SizeC="2" SizeT="2"><Channel ID="Channel:0" Name="red"/>'
        f'<Channel ID="Channel:1" Name="green"/>{parts}</Pixels></Image>'
    )
    xml = '<?xml version="1.0"?><OME xmlns="urn:ome" UUID="{}">{}</OME>'
    (tmp_path / "set.companion.ome").write_text(xml.format("urn:uuid:0", image))
    body = (
        '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:0"/>' if companion else image
    )
    for c in range(2):
        stack = flat((2, 96, 128), sigma=10 * (c + 1))
        description = xml.format(ids[c], body)
        tifffile.imwrite(tmp_path / f"{c}.ome.tif", stack, description=description, metadata=None)
    found = measured(tmp_path / "1.ome.tif")
    assert [(r["plane"], r["channel"]) for r in found] == [
        ("t=0,c=1", "green"),
        ("t=1,c=1", "green"),
    ]
    assert found[0]["sigma"] == pytest.approx(20, rel=0.1)


def test_alpha_masks_and_is_no_plane(tmp_path):
    image = flat((200, 200, 4))
    image[:120] = flat((120, 200, 4), sigma=2)
    image[:120, :, 3] = 0
    tifffile.imwrite(tmp_path / "a.tif", image, photometric="rgb", extrasamples=["unassalpha"])
    found = measured(tmp_path / "a.tif")
    assert [row["channel"] for row in found] == ["R", "G", "B"]
    assert found[0]["sigma"] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("compression", "arguments", "lossy"),
    [
        ("jpeg", {"level": 95}, True),
        ("jpeg", {"lossless": True}, False),
        ("jpeg2000", {"reversible": True}, False),
        ("jpeg2000", {"reversible": False, "level": 50}, True),
    ],
)
def test_lossy_compression_is_flagged(tmp_path, compression, arguments, lossy):
    image = flat(level=100, dtype="uint8")
    tifffile.imwrite(tmp_path / "a.tif", image, compression=compression, compressionargs=arguments)
    assert ("compressed" in measured(tmp_path / "a.tif")[0]["flags"]) == lossy


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("kept", [0.001, 0.5, 0.9])
def test_a_truncated_stack_fails_whole(tmp_path, options, kept):
    file = tmp_path / "a.tif"
    tifffile.imwrite(file, flat((6, 96, 128)), **options)
    file.write_bytes(file.read_bytes()[: int(file.stat().st_size * kept)])
    (row,) = measured(file)
    assert (row["status"], row["plane"]) == ("failed", None)
    assert row["message"].startswith(str(file))
    assert "truncated" in row["message"] or "corrupt" in row["message"]


@pytest.mark.parametrize("options", [{}, {"tile": (16, 16), "compression": "zlib"}])
def test_an_absurd_header_is_refused(tmp_path, options):
    file = tmp_path / "a.tif"
    tifffile.imwrite(file, np.ones((32, 32), "uint16"), metadata=None, **options)
    content = bytearray(file.read_bytes())
    with tifffile.TiffFile(file) as tiff:
        for name in ("ImageWidth", "ImageLength"):
            struct.pack_into("<I", content, tiff.pages.first.tags[name].valueoffset, 2_000_000_000)
    file.write_bytes(content)
    (row,) = measured(file)
    assert row["status"] == "failed"
    assert "too large" in row["message"]

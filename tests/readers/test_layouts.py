"""Files whose axes or values mean something other than they seem to."""

import gzip
import json
import struct
from dataclasses import replace

import h5netcdf
import h5py
import mrcfile
import numpy as np
import PIL.Image
import pytest
import tifffile
from astropy.io import fits
from pylibCZIrw import czi
from reading import assert_reads
from support import flat, measured, rows, run, write_raster, write_tiffs

from noisepipe.readers import open_source, registry


def letters(value):
    return np.frombuffer(str(value).encode(), "S1")


def test_imaris(tmp_path):
    values = flat((2, 2, 3, 40, 50))
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, t, c in np.ndindex(2, 2, 2):
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}")
            own = values[t, c, :, :: level + 1, :: level + 1]
            group.create_dataset(
                "Data", data=np.pad(own, ((0, 1), (0, 24), (0, 14))), chunks=(2, 16, 16)
            )
            group.attrs.update(
                {f"ImageSize{d}": letters(n) for d, n in zip("ZYX", own.shape, strict=True)}
            )
        file.create_group("DataSetInfo/Channel 1").attrs["Name"] = letters("GFP")
        file.create_group("DataSetInfo/Image").attrs.update(ExtMin0=letters(5), ExtMax0=letters(15))
        times = {f"TimePoint{t + 1}": letters(f"2024-01-02 03:04:0{2 * t}.000") for t in range(2)}
        file.create_group("DataSetInfo/TimeInfo").attrs.update(times)
    image = assert_reads(tmp_path / "a.ims", values, "t c z y x")
    assert (image.channels[1].channel, image.seconds) == ("GFP", [0, 2])
    assert image.spacing == {"x": pytest.approx(2e-7)}
    assert len(measured(tmp_path / "a.ims")) == 12


def test_bigdataviewer_keeps_unsigned_values_in_signed_shorts(tmp_path):
    values = flat((2, 3, 40, 50), level=32768)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["s00/resolutions"] = [[1, 1, 1], [2, 2, 1]]
        for t, level in np.ndindex(2, 2):
            file[f"t{t:05}/s00/{level}/cells"] = values[t, :, :: level + 1, :: level + 1].view("i2")
    assert_reads(tmp_path / "a.h5", values, "t z y x")
    assert len(measured(tmp_path / "a.h5")) == 6


def test_velox(tmp_path):
    result = {
        "Detector": "HAADF",
        "PixelUnitX": "m",
        "PixelSize": {"width": "2e-9", "height": "2e-9"},
    }
    about = {"BinaryResult": result, "Instrument": {"InstrumentModel": "Talos"}}
    about["Acquisition"] = {"AcquisitionStartDatetime": {"DateTime": "1700000000"}}
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file["Data/Image/ab/Data"] = flat((40, 50, 6))
        file["Data/Image/ab/Metadata"] = np.frombuffer(json.dumps(about).encode() + bytes(9), "u1")[
            :, None
        ]
    assert_reads(tmp_path / "a.emd", flat((40, 50, 6)), "y x t")
    row = measured(tmp_path / "a.emd")[0]
    assert (row["channel"], row["instrument"], row["pixel_size"]) == ("HAADF", "Talos", 2e-9)


@pytest.mark.parametrize(
    ("name", "wavelengths", "dims"),
    [
        (
            "SITE/Reflectance/Reflectance_Data",
            "SITE/Reflectance/Metadata/Spectral_Data/Wavelength",
            "y x c",
        ),
        ("HDFEOS/SWATHS/PRS_L1_HCO/Data Fields/SWIR_Cube", None, "y c x"),
        ("cube", "wavelengths", "y c x"),
        ("cube", "wavelengths", "c y x"),
    ],
)
def test_cubes(tmp_path, name, wavelengths, dims):
    cube, nanometres = (
        flat([{"y": 40, "x": 50, "c": 30}[d] for d in dims.split()]),
        np.arange(400, 700, 10),
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[name] = cube
        if wavelengths:
            file[wavelengths] = nanometres
        else:
            file.attrs["List_Cw_Swir"] = nanometres
            file[f"{name}_errors"] = cube
    assert_reads(tmp_path / "a.h5", cube, dims)
    found = measured(tmp_path / "a.h5", siblings=False)
    assert [row["wavelength"] for row in found] == list(nanometres)
    assert "axes_assumed" not in found[0]["flags"]


@pytest.mark.parametrize(("shape", "status"), [((64, 80, 70), "suspect"), ((5, 96, 128), "ok")])
def test_a_guess_that_could_be_wrong_is_suspect(tmp_path, shape, status):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = flat(shape)
    row = measured(tmp_path / "a.h5", every=64)[0]
    assert (row["status"], "--axes" in row["message"]) == (status, status == "suspect")


@pytest.mark.parametrize(
    ("dtype", "stated"),
    [
        ("i2", {"valid_min": 0}),
        ("i2", {"missing_value": [-999, -998]}),
        ("f4", {"valid_range": [0, 2000]}),
        ("i2", {"valid_range": [0, 9000], "flag_meanings": "lost", "scale_factor": 0.1}),
    ],
)
def test_missing_values_are_masked(tmp_path, dtype, stated):
    values = flat((128, 128), dtype=dtype)
    values[:, :100] = np.random.default_rng(0).integers(-999, -997, (128, 100))
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"y": 128, "x": 128, "band": 1}
        file.create_variable("rad", ("y", "x"), data=values).attrs.update(stated | {"units": "W"})
        file.create_variable("band_id", ("band",), data=[3])
        file.create_variable("band_wavelength", ("band",), data=[0.865]).attrs["units"] = "um"
    (row,) = measured(tmp_path / "a.nc")
    assert row["sigma"] == pytest.approx(10, 0.05)
    assert (row["channel"], row["wavelength"], row["unit"]) == ("rad C03", 865, "W")


def test_colour_last_in_a_plain_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", flat((40, 50, 3)), photometric="minisblack")
    assert_reads(tmp_path / "a.tif", flat((40, 50, 3)), "y x c")


@pytest.mark.parametrize(("pages", "dims"), [(12, "t z c y x"), (11, None)])
def test_scanimage(tmp_path, pages, dims):
    header = "SI.hChannels.channelSave = [1;3]\nSI.hStackManager.numSlices = 2\nSI.hFastZ.enable = true\n"
    header += "SI.hStackManager.framesPerSlice = 1\nSI.hPmts.gains = [600 0 700]\n"
    values = flat((pages, 32, 40))
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as file:
        for page in values:
            file.write(page, software=header, description="frameNumbers = 1", metadata=None)
    if dims:
        image = assert_reads(tmp_path / "a.tif", values.reshape(3, 2, 2, 32, 40), dims)
        assert [channel.gain for channel in image.channels] == [600, 700]
    else:
        assert {row["status"] for row in measured(tmp_path / "a.tif")} == {"suspect"}


def test_ndtiff(tmp_path):
    values, index = flat((3, 2, 32, 40)), b""
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for t, c in np.ndindex(3, 2):
            file.write(values[t, c], metadata=None, extratags=[(51123, "s", 0, '{"Camera": "a"}')])
            for text in (json.dumps({"channel": "AB"[c], "time": t}), "a.tif"):
                index += struct.pack("<I", len(text)) + text.encode()
            index += struct.pack("<IiiiiIii", 0, 40, 32, 1, 0, 0, 0, 0)
    (tmp_path / "NDTiff.index").write_bytes(index)
    assert assert_reads(tmp_path / "a.tif", values, "t c y x").channels[1].channel == "B"


def test_pages_that_headers_misdescribe(tmp_path):
    file, plain = tmp_path / "a.tif", {"metadata": None}
    tifffile.imwrite(file, flat(), subfiletype=1, **plain)
    assert_reads(file, flat())
    tifffile.imwrite(file, flat(), description="ImageJ=1.49\nimages=35\nslices=35\n", **plain)
    assert "35 images" in assert_reads(file, flat()).assumed
    tifffile.imwrite(file, flat((5, 40, 50)), extratags=[(33550, "d", 3, (10, 10, 0))], **plain)
    assert_reads(file, flat((5, 40, 50)))
    thumbnail = (
        '<MetaData><prop id="Description" type="string" value="thumbnail image"/></MetaData>'
    )
    tifffile.imwrite(file, flat(), description=thumbnail, software="MetaSeries", **plain)
    assert measured(file)[0]["flags"] == ["no_planes"]


def test_a_grey_palette_with_annotations(tmp_path):
    colours = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
    colours[0, 9::20] = 65535
    tifffile.imwrite(tmp_path / "a.tif", flat(dtype="u1", level=100), colormap=colours)
    assert measured(tmp_path / "a.tif")[0]["status"] == "ok"


@pytest.mark.parametrize(
    ("codec", "options", "lossy"),
    [
        ("lerc", {"level": 20}, True),
        ("lerc", {"level": 20, "compression": "zstd"}, True),
        ("lerc", {}, False),
        ("jpegxr", {"level": 0.5}, True),
    ],
)
def test_lossy_codecs(tmp_path, codec, options, lossy):
    tifffile.imwrite(tmp_path / "a.tif", flat(), compression=codec, compressionargs=options)
    with open_source(tmp_path / "a.tif") as (image,):
        assert image.lossy == lossy


def test_imods_unsigned_bytes(tmp_path):
    values = flat(dtype="u1", level=128)
    mrcfile.write(tmp_path / "a.mrc", values.view("i1"))
    for flags, expected in ((0, values), (1, values.view("i1"))):
        with (tmp_path / "a.mrc").open("r+b") as file:
            file.seek(152)
            file.write(struct.pack("<ii", 1146047817, flags))
        assert_reads(tmp_path / "a.mrc", expected)


@pytest.mark.parametrize("height", [64, 65])
def test_a_bayer_pattern_from_the_bottom_up(tmp_path, height):
    from_the_top = flat((height, 64)) + np.tile([[0, 500], [500, 2000]], (33, 32))[:height].astype(
        "u2"
    )
    header = fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"})
    fits.writeto(tmp_path / "a.fits", from_the_top[::-1], header)
    levels = {row["channel"]: round(row["level"], -2) for row in measured(tmp_path / "a.fits")}
    assert levels == {"R": 1000, "G1": 1500, "G2": 1500, "B": 3000}


def test_compressed_envi(tmp_path):
    file = write_raster(tmp_path / "a.img", flat(), "ENVI")
    file.write_bytes(gzip.compress(file.read_bytes()))
    with (tmp_path / "a.hdr").open("a") as header:
        header.write("file compression = 1\nwavelength = {0.55}\nwavelength units = Micrometers\n")
    assert assert_reads(file, flat()[None]).channels[0].wavelength == 550


def test_times(tmp_path):
    exif = PIL.Image.Exif()
    exif[0x8769] = {36867: "2023:01:02 03:04:05", 36881: "   :  "}
    PIL.Image.fromarray(flat(dtype="u1", level=99)).save(tmp_path / "a.jpg", exif=exif)
    imagej = {"axes": "TYX", "finterval": 50, "tunit": "ms"}
    tifffile.imwrite(
        tmp_path / "b.tif",
        flat((2, 32, 40)),
        imagej=True,
        metadata=imagej,
        datetime="2020:01:01 00:00:00",
    )
    with h5netcdf.File(tmp_path / "c.nc", "w") as file:
        file.dimensions = {"time": 1, "y": 96, "x": 128}
        file.create_variable("rad", ("time", "y", "x"), data=flat()[None])
        clock = file.create_variable("time", ("time",), data=[390.0])
        clock.attrs.update(units="days since 2000-01-01", calendar="360_day")
    times = [str(row["acquired_at"])[:-6] for row in measured(*sorted(tmp_path.iterdir()))]
    assert times == [
        "2023-01-02 03:04:05",
        "2020-01-01 00:00:00",
        "2020-01-01 00:00:00.050000",
        "2001-02-01 00:00:00",
    ]


def test_a_band_that_has_left_its_product_and_a_well_that_is_none(archive, out):
    write_raster(archive / "clip_B8A_utm.tif", flat())
    for name in ("B05.tif", "plate_B05_s1.tif"):
        tifffile.imwrite(archive / name, flat())
    run(archive, out)
    assert [row["channel"] for row in rows(out)] == ["B05", "B8A", None]
    bounds = rows(out)[1]["bbox"]
    assert list(bounds.values()) == pytest.approx([10.3138, 46.9372, 10.3308, 46.946], abs=1e-3)


def test_a_raw_that_is_known_by_its_size(tmp_path):
    (tmp_path / "a.raw").write_bytes(
        flat((2152, 2864), dtype="u1", level=99).tobytes()
    )  # a Kodak's
    found = measured(tmp_path / "a.raw")
    assert [row["sigma"] > 0 for row in found] == [True] * 4


def test_a_changed_reader_makes_only_its_own_sources_due(archive, out, monkeypatch):
    write_tiffs(archive, 1)
    fits.writeto(archive / "a.fits", flat())
    run(archive, out)
    newer = [replace(one, version=one.version + (one.name == "FITS")) for one in registry.formats()]
    monkeypatch.setattr(registry, "formats", lambda: newer)
    summary = run(archive, out)
    assert (summary.sources, summary.others["unchanged"]) == (1, 1)


def test_a_lif_scan_in_x_and_z(tmp_path):
    values = flat((40, 50))
    axes = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" '
        f'Length="{(size - 1) * 1e-7}" Unit="m" BitInc="0" BytesInc="{step}"/>'
        for number, size, step in ((1, 50, 2), (3, 40, 100))
    )
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        'Min="0" Max="65535" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="xz">'
        f"<Data><Image><ImageDescription><Channels>{channel}</Channels><Dimensions>{axes}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{values.nbytes}" '
        'MemoryBlockID="M1"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    content += struct.pack("<IIBQBI", 0x70, 18, 0x2A, values.nbytes, 0x2A, 2) + "M1".encode(
        "utf-16-le"
    )
    (tmp_path / "a.lif").write_bytes(content + values.tobytes())
    image = assert_reads(tmp_path / "a.lif", values, "y x")
    assert image.spacing == pytest.approx({"x": 1e-7, "y": 1e-7})


def test_a_czi_whose_time_starts_late(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for t, plane in enumerate(flat((2, 40, 50)), 5):
            file.write(plane, plane={"T": t})
    assert_reads(tmp_path / "a.czi", flat((2, 1, 40, 50)), "t c y x")

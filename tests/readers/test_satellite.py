import json
import os

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from reading import assert_reads
from support import flat, measured, rows, run, stored, write_raster

BANDS = np.stack([flat(sigma=10 * (i + 1), seed=i) for i in range(3)])
SAFE = "S2B_MSI{}_20230704T101559_N0509_R065_T32TNM_20230704T122738.SAFE"
SCENE = "LC09_{}_194027_20230704_20230706_02_T1"


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.tif", "GTiff", {"interleave": "band"}),
        ("a.tif", "COG", {"blocksize": 16, "overview_count": 2}),
        ("a.jp2", "JP2OpenJPEG", {}),
        ("a.img", "ENVI", {"interleave": "bsq"}),
        ("a.bil", "ENVI", {"interleave": "bil"}),
        ("a", "ENVI", {"interleave": "bip"}),
    ],
)
def test_rasters(tmp_path, name, driver, options):
    assert_reads(write_raster(tmp_path / name, BANDS, driver, **options), BANDS, "c y x")
    found = measured(tmp_path / name)
    assert [row["sigma"] for row in found] == pytest.approx([10, 20, 30], rel=0.05)
    assert {row["status"] for row in found} == {"ok"}


def test_geotiff_metadata_and_mask(archive, out):
    image = flat((200, 200))
    image[:120] = flat((120, 200), sigma=2)
    with rasterio.open(write_raster(archive / "a.tif", image, nodata=7), "r+") as file:
        file.write_mask(np.arange(200)[:, None].repeat(200, 1) >= 120)
        file.scales, file.offsets, file.descriptions = [0.5], [-3], ["nir"]
    run(archive, out, chunk=100)
    (row,) = rows(out)
    assert [row[key] for key in ("plane", "channel", "scale", "offset", "nodata")] == [
        "",
        "nir",
        0.5,
        -3,
        7,
    ]
    assert row["sigma"] == pytest.approx(10, rel=0.05)
    np.testing.assert_array_equal(stored(out, row)["image"][0], image)


def test_lossy_jpeg_2000_is_flagged(tmp_path):
    write_raster(tmp_path / "a.jp2", flat(), "JP2OpenJPEG", REVERSIBLE="NO", QUALITY=30)
    assert "compressed" in measured(tmp_path / "a.jp2")[0]["flags"]


@pytest.mark.parametrize(
    ("name", "driver"), [("a.tif", "GTiff"), ("a.jp2", "JP2OpenJPEG"), ("a.img", "ENVI")]
)
def test_a_truncated_raster_fails(tmp_path, name, driver):
    file = write_raster(tmp_path / name, BANDS, driver)
    os.truncate(file, file.stat().st_size * 3 // 4)
    assert [row["status"] for row in measured(file)] == ["failed"]


@pytest.mark.parametrize(
    ("level", "prefix", "unity", "folder", "end"),
    [("L1C", "RADIO", "", "IMG_DATA", ""), ("L2A", "BOA", "BOA_", "IMG_DATA/R20m", "_20m")],
)
def test_a_sentinel_2_product(archive, out, level, prefix, unity, folder, end):
    root = archive / SAFE.format(level)
    granule = root / "GRANULE" / f"{level}_T32TNM_A033033_20230704T102025"
    for name in ("B04", "B8A", "TCI", "SCL"):
        write_raster(
            granule / folder / f"T32TNM_20230704T101559_{name}{end}.jp2", flat(), "JP2OpenJPEG"
        )
    for name in ("MSK_DETFOO_B04.jp2", "T32TNM_20230704T101559_PVI.jp2"):
        write_raster(granule / "QI_DATA" / name, flat(), "JP2OpenJPEG")
    special = "".join(
        f"<Special_Values><SPECIAL_VALUE_TEXT>{name}</SPECIAL_VALUE_TEXT>"
        f"<SPECIAL_VALUE_INDEX>{value}</SPECIAL_VALUE_INDEX></Special_Values>"
        for name, value in (("NODATA", 0), ("SATURATED", 65535))
    )
    offsets = "".join(
        f'<{prefix}_ADD_OFFSET band_id="{i}">{-1000 - i}</{prefix}_ADD_OFFSET>' for i in range(13)
    )
    metadata = root / f"MTD_MSI{level}.xml"
    metadata.write_text(
        '<n1:User_Product xmlns:n1="urn:psd"><n1:General_Info><Product_Info>'
        "<PRODUCT_START_TIME>2023-07-04T10:15:59.024Z</PRODUCT_START_TIME><Datatake>"
        "<SPACECRAFT_NAME>Sentinel-2B</SPACECRAFT_NAME></Datatake></Product_Info>"
        f"<Product_Image_Characteristics>{special}"
        f"<{unity}QUANTIFICATION_VALUE>10000</{unity}QUANTIFICATION_VALUE><List>{offsets}</List>"
        "</Product_Image_Characteristics></n1:General_Info></n1:User_Product>"
    )
    run(archive, out)
    red, narrow = rows(out)
    keys = ("channel", "instrument", "nodata", "white_level", "scale", "offset", "black_level")
    assert [narrow[key] for key in keys] == ["B8A", "Sentinel-2B", 0, 65535, 1e-4, -0.1008, 1008]
    assert (red["offset"], red["acquired_at"].isoformat()[:19]) == (-0.1003, "2023-07-04T10:15:59")
    metadata.write_text(metadata.read_text()[:200])
    assert run(archive, out).failed == 2


@pytest.mark.parametrize("form", ["txt", "json", "xml"])
@pytest.mark.parametrize(
    ("level", "bands", "expected"),
    [
        ("L1TP", ("B4", "B10"), [(2e-5, -0.1), (3.8e-4, 0.1)]),
        ("L2SP", ("SR_B4", "ST_B10"), [(2.75e-5, -0.2), (0.00341802, 149)]),
    ],
)
def test_a_landsat_scene(archive, out, form, level, bands, expected):
    groups = {
        "IMAGE_ATTRIBUTES": {
            "SPACECRAFT_ID": "LANDSAT_9",
            "DATE_ACQUIRED": "2023-07-04",
            "SCENE_CENTER_TIME": "10:10:31.1234560Z",
        },
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {
            "REFLECTANCE_MULT_BAND_4": "2.75e-05",
            "REFLECTANCE_ADD_BAND_4": "-0.2",
            "QUANTIZE_CAL_MAX_BAND_4": "65535",
        },
        "LEVEL2_SURFACE_TEMPERATURE_PARAMETERS": {
            "TEMPERATURE_MULT_BAND_ST_B10": "0.00341802",
            "TEMPERATURE_ADD_BAND_ST_B10": "149.0",
        },
        "LEVEL1_MIN_MAX_PIXEL_VALUE": {"QUANTIZE_CAL_MAX_BAND_4": "65535"},
        "LEVEL1_RADIOMETRIC_RESCALING": {
            "RADIANCE_MULT_BAND_4": "1e-2",
            "RADIANCE_MULT_BAND_10": "3.8E-04",
            "RADIANCE_ADD_BAND_10": "0.10000",
            "REFLECTANCE_MULT_BAND_4": "2.0000E-05",
            "REFLECTANCE_ADD_BAND_4": "-0.100000",
        },
    }
    item, group = {
        "txt": ('  {0} = "{1}"\n', "GROUP = {0}\n{1}END_GROUP = {0}\n"),
    }.get(form, ("<{0}>{1}</{0}>",) * 2)
    body = "".join(
        group.format(g, "".join(item.format(*p) for p in items.items()))
        for g, items in groups.items()
    )
    text = (
        json.dumps({"LANDSAT_METADATA_FILE": groups})
        if form == "json"
        else group.format("LANDSAT_METADATA_FILE", body)
    )
    (archive / f"{SCENE.format(level)}_MTL.{form}").write_text(text)
    for part in (*bands, "QA_PIXEL", "SAA", "ST_QA"):
        write_raster(archive / f"{SCENE.format(level)}_{part}.TIF", flat())
    if form == "txt":
        assert run(archive, out).sources == 2
    found = [measured(archive / f"{SCENE.format(level)}_{band}.TIF")[0] for band in bands]
    assert [(row["scale"], row["offset"]) for row in found] == expected
    assert [found[0][key] for key in ("channel", "instrument", "nodata", "white_level")] == [
        "B4",
        "LANDSAT_9",
        0,
        65535,
    ]
    assert found[0]["acquired_at"].isoformat()[:19] == "2023-07-04T10:10:31"


@pytest.mark.parametrize("kind", ["h5netcdf", "scipy", 2, 3])
def test_cf_variables_in_netcdf_and_zarr(tmp_path, kind):
    radiance = flat((2, 128, 96), dtype="int16")
    radiance[:, :30] = -5
    described = {"scale_factor": 0.5, "add_offset": 2.0, "_FillValue": np.int16(-5)}
    dataset = xr.Dataset(
        {
            "radiance": (("time", "lon", "lat"), radiance, described),
            "state": (("lat", "lon"), flat(dtype="int16"), {"flag_meanings": "good bad"}),
            "time_bnds": (("time", "side"), np.zeros((2, 2))),
        },
        coords={"time": np.array(["2020-01-01", "2020-01-03"], "datetime64[ns]")},
        attrs={"platform": "G16"},
    )
    file = tmp_path / "data"
    if isinstance(kind, str):
        dataset.to_netcdf(file, engine=kind)
    else:
        dataset.to_zarr(file, zarr_format=kind, consolidated=False)
    assert_reads(file, radiance, "t x y")
    _, row = measured(file)
    keys = ("plane", "channel", "height", "scale", "offset", "nodata", "instrument")
    assert [row[key] for key in keys] == ["t=1", "radiance", 96, 0.5, 2, -5, "G16"]
    assert (row["acquired_at"].day, row["sigma"]) == (3, pytest.approx(10, rel=0.05))


def test_unnamed_hdf5_axes_are_assumed_aloud_and_colour_is_not_space(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/picture"] = flat((96, 128, 3), dtype=">u2")
        file["group/table"] = np.zeros((500, 3))
        file["signed"] = flat(level=40000).view("int16")
        file["signed"].attrs["_Unsigned"] = "true"
    *colours, unsigned = measured(tmp_path / "a.h5")
    assert [(row["c"], row["width"], "axes_assumed" in row["flags"]) for row in colours] == [
        (c, 128, True) for c in range(3)
    ]
    assert unsigned["level"] == pytest.approx(40000, abs=2)

"""What holds for each method that takes one plane."""

import dataclasses

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import exposed, flat, ramp

from noisepipe import estimate
from noisepipe.estimators import METHODS, load_method

PLANE_METHODS = [name for name in METHODS if not load_method(name).over_frames]
every_method = pytest.mark.parametrize("method", PLANE_METHODS)


def assert_same(found, expected, method):
    tolerance = 1e-3 if method == "pca" else 1e-4
    assert (found.status, found.flags) == (expected.status, expected.flags)
    assert found.sigma == pytest.approx(expected.sigma, rel=tolerance)
    assert found.a == pytest.approx(expected.a, rel=tolerance)
    np.testing.assert_allclose(found.curve.sigma, expected.curve.sigma, rtol=tolerance)


@every_method
@settings(max_examples=6)
@given(seed=st.integers(0, 99), rows=st.integers(40, 210), columns=st.integers(60, 250))
def test_chunking_does_not_change_the_answer(method, seed, rows, columns):
    image = exposed(ramp((203, 245)), seed=seed).astype("float32")
    image[50:70, 100:180] = np.nan
    image[150:, :40] = 0
    expected = estimate(image, method)
    assert expected.sigma
    assert_same(estimate(da.from_array(image, chunks=(rows, columns)), method), expected, method)


def test_schedulers_agree():
    image = exposed(ramp((256, 300)))
    lazy = xr.DataArray(da.from_array(image, chunks=(127, 149)), dims=("y", "x"))
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster, set_as_default=False) as client:
        for method in PLANE_METHODS:
            for scheduler in ("synchronous", client):
                with dask.config.set(scheduler=scheduler):
                    assert_same(estimate(lazy, method), estimate(image, method), method)


@every_method
@pytest.mark.parametrize(
    ("plane", "flag"),
    [
        (np.full((64, 64), 7, "uint8"), "constant"),
        (np.full((64, 64), np.nan), "no_data"),
        (flat((3, 500)), "too_small"),
        (np.zeros((0, 0)), "too_small"),
    ],
)
def test_nothing_to_measure_is_skipped_with_the_reason(method, plane, flag):
    found = estimate(plane, method)
    assert (found.status, found.flags, found.sigma, found.a) == ("skipped", (flag,), None, None)
    assert found.message


@every_method
@pytest.mark.parametrize("missing", [np.nan, np.inf, 0, -9999, "masked"])
def test_missing_pixels_are_left_out(method, missing):
    image = flat((300, 400), dtype="float32")
    border = np.tri(300, 400, -60, bool)
    if missing == "masked":
        image = np.ma.masked_array(np.where(border, 5 * image, image), border)
    else:
        image[border] = missing
    found = estimate(image, method, nodata=-9999)
    assert found.sigma == pytest.approx(10, rel=0.04)
    assert found.level == pytest.approx(1000, abs=2)


@every_method
@pytest.mark.parametrize("dtype", ["int8", ">u2", "int16", "uint32", "int64", "float16", ">f8"])
def test_any_real_dtype(method, dtype):
    image = flat((128, 160), sigma=4, level=60)
    assert_same(estimate(image.astype(dtype), method), estimate(image, method), method)


@every_method
@settings(max_examples=40)
@given(
    plane=arrays.arrays(
        st.sampled_from(["float64", "float32", "uint8", "int64", "bool"]),
        arrays.array_shapes(min_dims=2, max_dims=2, min_side=0, max_side=48),
    ),
    noise=st.sampled_from([0, 1, 1e-300, 1e300]),
)
def test_no_content_raises(method, plane, noise):
    with np.errstate(all="ignore"):
        plane = plane + noise * flat(plane.shape, dtype=float) if noise else plane
    found = estimate(plane, method)
    assert found.status == "skipped" or (
        0 < found.sigma < np.inf and np.isfinite(found.a + found.b)
    )
    assert len({len(values) for values in found.curve}) == 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"plane": np.zeros((3, 9, 9))}, "2-D"),
        ({"plane": np.zeros((9, 9), complex)}, "real"),
        ({"plane": flat(), "method": "best"}, "best"),
        ({"plane": flat(), "colour": 1}, "colour"),
        ({"plane": flat(), "method": "percentile", "percentile": -1}, "percentile"),
    ],
)
def test_wrong_arguments_are_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        estimate(**arguments)


def test_the_result_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate(flat()).sigma = 1

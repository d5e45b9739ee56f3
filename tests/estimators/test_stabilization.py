import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from support import exposed, flat, ramp

from noisepipe import add_noise, estimate, stabilize, unstabilize
from noisepipe.measuring.rows import estimate_columns


def sensor(read):
    return {"a": 4.0, "b": (4 * read) ** 2 - 400, "black_level": 100}


def stabilised(photons, read):
    row = sensor(read)
    return stabilize(add_noise(np.full(1_000_000, 100 + 4 * photons), **row, seed=0), row)


@pytest.mark.parametrize("read", [0, 0.5, 2, 20])
@pytest.mark.parametrize("photons", [1, 2, 5, 50, 5000])
def test_the_noise_is_one_and_the_inverse_is_unbiased(photons, read):
    values = stabilised(photons, read)
    tolerance = 0.01 + 3e-3 * read / photons  # the sample mean's own error
    back = unstabilize(values.mean(), sensor(read))
    assert (back - 100) / 4 == pytest.approx(photons, rel=tolerance)
    if photons >= 5:
        assert values.std() == pytest.approx(1, abs=0.03)
        blind = unstabilize(values.mean(), sensor(read) | {"black_level": None})
        assert (blind - 100) / 4 == pytest.approx(photons, rel=tolerance)


def test_dask_and_xarray_stay_lazy():
    image = exposed(ramp())
    found = estimate(image)
    lazy = xr.DataArray(da.from_array(image, 100), dims=("y", "x"), coords={"y": np.arange(384)})
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        back = unstabilize(stabilize(lazy, found), found)
    assert (back.dims, back.data.npartitions, len(back.y)) == (lazy.dims, 24, 384)
    np.testing.assert_allclose(back, image, atol=found.a / 3)


@pytest.mark.parametrize(
    "form", [dict, pd.Series, lambda r: pa.Table.from_pylist([r]), lambda r: pd.DataFrame([r])]
)
def test_a_catalog_row_in_any_form(form):
    row = form({"a": 0.0, "b": 25.0, "black_level": np.nan})
    assert stabilize(np.array([10], "uint8"), row) == 2
    assert unstabilize(np.array([2.0]), row) == 10


def test_a_skipped_estimate_is_refused_with_its_reason():
    with pytest.raises(ValueError, match="constant"):
        stabilize(ramp(), estimate(np.ones((64, 64))))


@pytest.mark.parametrize(
    "tone",
    [lambda y: 300 * np.log(y), lambda y: y**1.4, lambda y: 40 * y**0.3],
    ids=["log", "square", "gamma"],
)
def test_a_nonlinear_result_is_followed_along_its_curve(tone):
    def expose(clean):
        return tone(add_noise(clean, 1, 9, seed=1))

    found = estimate(expose(ramp(low=100)))
    for level in (300, 600, 1500, 2800):
        image = expose(np.full((200, 200), level))
        values = stabilize(image, found)
        assert values.std() == pytest.approx(1, abs=0.05), found
        assert unstabilize(values.mean(), found) == pytest.approx(
            image.mean(), abs=0.05 * image.std()
        )


@pytest.mark.parametrize(
    ("measured", "image", "reason"),
    [
        (flat(), exposed(ramp()), "measured at levels"),
        (flat(sigma=0.2), flat(sigma=0.2), "suspect"),
        (*[exposed(ramp(low=0, high=3), 1, 0)] * 2, "photons"),
    ],
)
def test_it_says_why_the_noise_may_not_be_one(measured, image, reason):
    with pytest.warns(UserWarning, match=reason):
        stabilize(image, estimate(measured))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [np.asarray, lambda image: da.from_array(image, 200)])
@pytest.mark.parametrize(("scale", "offset"), [(1e-4, -0.1), (0.7, 0), (1, -1e5), (300, 5)])
def test_physical_values_are_told_from_stored_ones(wrap, scale, offset):
    image = exposed(ramp())
    row = estimate_columns(estimate(image)) | {"scale": scale, "offset": offset}
    physical, expected = image * float(scale) + offset, stabilize(image, row)
    for given in (physical, image.astype(float)):
        np.testing.assert_allclose(stabilize(wrap(given), row), expected)
    np.testing.assert_allclose(unstabilize(expected, row, physical=True), physical, atol=scale)

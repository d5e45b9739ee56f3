import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from support import exposed, ramp

from noisepipe import add_noise, estimate, stabilize, unstabilize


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

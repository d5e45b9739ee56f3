import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from support import cli, flat, measured, reprocess, rows, run, stored, write_raster

import noisepipe
from noisepipe.common.errors import SourceError, UsageError
from noisepipe.planning.settings import load_settings
from noisepipe.readers import Image
from noisepipe.readers.axes import with_axes


def named(shape, axes):
    values = np.arange(np.prod(shape)).reshape(shape)
    dims = (*"abc"[: len(shape) - 2], "y", "x")
    return values, with_axes([Image(pixels=values, dims=dims)], axes)[0]


@pytest.mark.parametrize(
    ("shape", "axes", "sizes"),
    [
        ((5, 6, 7), "y,x,c", (5, 6, 7)),
        ((12, 6, 7), "t,c:2,y,x", (6, 2, 6, 7)),
        ((12, 6, 7), "c:2,t,y,x", (2, 6, 6, 7)),
        ((24, 6, 7), "t,z:3,c:2,y,x", (4, 3, 2, 6, 7)),
        ((4, 6, 6, 7), "t,c:2,z,y,x", (2, 2, 6, 6, 7)),
        ((3, 6, 6, 7), "t,c:2,z,y,x", (3, 2, 3, 6, 7)),
        ((1, 4, 6, 7), "a,y,x", (4, 6, 7)),
        ((6, 7, 1), "y,x", (6, 7)),
        ((6, 7, 10), "y,x,t,c:5", (6, 7, 2, 5)),
    ],
)
@given(st.data())
def test_any_box_is_that_of_the_reshaped_array(shape, axes, sizes, data):
    values, image = named(shape, axes)
    assert image.sizes == dict(zip([a[0] for a in axes.split(",")], sizes, strict=True))
    starts = [data.draw(st.integers(0, size - 1)) for size in sizes]
    box = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, sizes, strict=True)
    )
    np.testing.assert_array_equal(image.pixels[box], values.reshape(sizes)[box])


@pytest.mark.parametrize("axes", ["y,x", "t,z,y,x", "t,c:5,y,x", "t:3,y,x", "t,y,c:7,x"])
def test_axes_that_do_not_fit_show_the_shape(axes):
    with pytest.raises(SourceError, match=r"\(12, 6, 7\)"):
        named((12, 6, 7), axes)


@pytest.mark.parametrize("axes", ["t,y", "t,t,y,x", "c:0,y,x", "tyx", "t,,y,x"])
def test_what_is_no_list_of_axes(axes):
    with pytest.raises(UsageError, match="axes"):
        load_settings(axes={"*": axes})


def test_a_cube_with_its_bands_last(archive, out):
    cube = flat((60, 70, 8))
    with h5py.File(archive / "cube.h5", "w") as file:
        file["radiance"] = cube
    tifffile.imwrite(archive / "other.tif", flat())
    run(archive, out, siblings=False)
    assert "axes_assumed" in rows(out)[0]["flags"]

    told = cli("run", archive, "--out", out, "--axes", "*.h5=y,x", "--no-siblings", code=1).stdout
    assert "cube.h5: --axes y,x does not fit its shape, which is (60, 70, 8)" in told
    settings = {"axes": {"*.h5": "Y, X, C"}, "siblings": False}
    assert run(archive, out, **settings).sources == 1
    found = rows(out)[:-1]
    assert [row["plane"] for row in found] == [f"c={c}" for c in range(8)]
    assert "axes_assumed" not in found[0]["flags"]
    assert found[3]["sigma"] == noisepipe.estimate(cube[..., 3]).sigma
    assert stored(out, found[0])["image"].dims == ("y", "x", "c")
    assert run(archive, out, **settings).sources == 0


def test_interleaved_channels_are_split_in_the_copy_and_from_it(archive, out, tmp_path):
    pages = np.stack([flat((6, 40, 50), 5), flat((6, 40, 50), 20, 1)], 1)
    tifffile.imwrite(archive / "a.tif", pages.reshape(12, 40, 50))
    axes = {"a.tif": "t,c:2,y,x"}
    run(archive, out, axes=axes)
    run(archive, tmp_path / "plain")
    (archive / "a.tif").unlink()
    np.testing.assert_array_equal(stored(out, rows(out)[0])["image"], pages)
    reprocess(out, methods=["temporal"])
    reprocess(tmp_path / "plain", methods=["temporal"], axes=axes)
    for workspace in (out, tmp_path / "plain"):
        found = rows(workspace, "FROM noise WHERE method = 'temporal' ORDER BY c")
        assert [row["sigma"] for row in found] == pytest.approx([5, 20], 0.03)


def test_bands_that_become_frames_keep_what_they_share(tmp_path):
    file = write_raster(tmp_path / "a.tif", flat((3, 40, 50)), nodata=7)
    found = measured(file, axes={"*": "t,y,x"})
    assert [(row["t"], row["c"], row["nodata"]) for row in found] == [
        (t, None, 7) for t in range(3)
    ]

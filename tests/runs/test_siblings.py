"""Which siblings reach a method, seen by a probe that stands in for `robust`."""

import weakref
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from support import cli, flat, measured, reprocess, rows, run, stored, write_raster

from noisepipe import estimate
from noisepipe.cli import plotting
from noisepipe.common.result import Estimate
from noisepipe.common.validation import Checked
from noisepipe.estimators.method import Method
from noisepipe.estimators.robust import robust
from noisepipe.measuring import rows as measure
from noisepipe.measuring.attempt import process
from noisepipe.measuring.direct import file_jobs
from noisepipe.measuring.ingest import Ingest
from noisepipe.measuring.members import Members
from noisepipe.planning.settings import load_settings
from noisepipe.readers import Facts, Image, registry
from noisepipe.readers.image import Site
from noisepipe.readers.lazy import Lazy
from noisepipe.store.workspace import Workspace

SHAPE = (40, 48)


def own_pixels(tile):
    values = tile.windows(1, 1).astype(float)
    return np.array([np.nansum(values), np.isfinite(values).sum()])


def seen(plane, _):
    found = {"siblings": len(plane.siblings)}
    for i, sibling in enumerate(plane.siblings):
        assert sibling.shape == plane.shape
        total, count = sibling.reduce(own_pixels, np.add, 0)
        found |= {f"mean{i}": total / count, f"count{i}": count}
        found[f"saturation{i}"] = sibling.limits.saturation or np.nan
    total, count = plane.reduce(own_pixels, np.add, 0)
    return Estimate(status="ok", a=0, b=1, level=total / count, sigma=1, diagnostics=found)


@pytest.fixture
def probe(monkeypatch):
    monkeypatch.setattr(robust, "METHOD", Method("robust", 1, Checked, seen, uses_siblings=True))


def listed(diagnostics, name="mean"):
    return [diagnostics.get(f"{name}{i}") for i in range(int(diagnostics["siblings"]))]


def by_plane(found):
    return {row["plane"]: listed(row["diagnostics"]) for row in found}


def numbered(*counts):
    """Each plane holds its indices as the digits of one number: 102 at (1, 0, 2)."""
    digits = sum(i * 10**k for k, i in enumerate(np.indices(counts)[::-1]))
    return (digits[..., None, None] + np.zeros(SHAPE)).astype("uint16")


def write(file, values, axes, **layout):
    tifffile.imwrite(file, values, photometric="minisblack", metadata={"axes": axes}, **layout)
    return file


def image_rows(image, threads=1, **settings):
    (job,), context = file_jobs([__file__], load_settings(**settings))
    context = replace(context, threads=threads)
    return measure.Measurement(job, context, [image], Members(job, context, ExitStack())).rows()


STACK = numbered(3)[::-1]
NAMED = xr.DataArray(STACK, dims=("band", "y", "x"))


@pytest.mark.parametrize(
    ("siblings", "means"),
    [
        (STACK, [2, 1, 0]),
        (list(STACK), [2, 1, 0]),
        (da.from_array(STACK, (2, 17, 20)), [2, 1, 0]),
        (NAMED.transpose("x", "band", "y"), [2, 1, 0]),
        ((NAMED[0].T, da.from_array(STACK[1]), STACK[2].astype("f4")), [2, 1, 0]),
        (np.ma.masked_equal(np.where(np.eye(*SHAPE), 99, STACK), 99), [2, 1, 0]),
        (STACK[0], [2]),
        (STACK[0].tolist(), [2]),
        *((empty, []) for empty in (None, [], np.array([]), STACK[:0])),
    ],
)
def test_every_form_of_siblings(probe, siblings, means):
    found = estimate(flat(SHAPE), siblings=siblings, saturation=5000).diagnostics
    assert (listed(found), listed(found, "saturation")) == (means, [5000] * len(means))


def test_the_planes_own_names_order_its_siblings(probe):
    cube = NAMED.rename(y="lat", x="lon").transpose("lat", "lon", "band")
    assert listed(estimate(cube[..., 0], siblings=cube[..., 1:].T).diagnostics) == [1, 0]
    assert listed(estimate(NAMED[0].T, siblings=STACK[1:]).diagnostics) == [1, 0]


@pytest.mark.parametrize(
    "siblings",
    [
        STACK.T,
        STACK[None],
        [STACK[0], STACK[0, 1:]],
        STACK * 1j,
        3,
        "a.tif",
        NAMED.to_dataset(name="a"),
    ],
)
def test_wrong_siblings_are_named(siblings):
    with pytest.raises(ValueError, match="sibling"):
        estimate(flat(SHAPE), siblings=siblings)


def test_a_method_without_a_use_for_them_gets_none(monkeypatch, tmp_path):
    monkeypatch.setattr(robust, "METHOD", Method("robust", 1, Checked, seen))
    assert listed(estimate(flat(SHAPE), siblings=STACK).diagnostics) == []
    assert by_plane(measured(write(tmp_path / "a.tif", STACK, "TYX")))["t=1"] == []


@pytest.mark.parametrize(
    ("axes", "counts", "plane", "expected"),
    [
        ("TZ", (7, 2), "t=3,z=1", [21, 41, 11, 51]),
        ("TZ", (7, 2), "t=0,z=0", [10, 20, 30, 40]),
        ("TZ", (7, 2), "t=5,z=0", [40, 60, 30, 20]),
        ("CZT", (3, 3, 2), "t=0,z=1,c=1", [111, 100, 120, 10]),
        ("CZ", (2, 6), "z=5,c=1", [14, 13, 12, 11]),
        ("RC", (3, 2), "series=1,c=0", [11]),
        ("MA", (3, 2), "angle=0,tile=1", []),
    ],
)
def test_the_nearest_frames_then_slices_then_bands(probe, tmp_path, axes, counts, plane, expected):
    file = write(tmp_path / "a.tif", numbered(*counts), axes + "YX")
    assert by_plane(measured(file))[plane] == expected


@pytest.mark.parametrize("layout", [{}, {"tile": (16, 16), "compression": "zlib"}])
def test_no_setting_changes_the_choice_and_the_copy_is_whole(probe, tmp_path, out, layout):
    values = numbered(7, 2) + flat((7, 2, *SHAPE))
    file = write(tmp_path / "a.tif", values, "TCYX", **layout)
    everything = by_plane(measured(file))
    for chunk in (24, 48, 80, 110):  # from tiles of a plane to three frames in a slab
        assert list(by_plane(measured(file, chunk=chunk)).items()) == list(everything.items())
        settings = load_settings(chunk=chunk, every=3, channels=[1])
        (job,), context = file_jobs([str(file)], settings)
        context = replace(context, workspace=Workspace.for_writing(out))
        version = registry.version_of(job.location, job.location.entry())
        job = replace(job, fingerprint=version[0].signs, make_copy=True)
        some = {f"t={t},c=1": everything[f"t={t},c=1"] for t in (0, 3, 6)}
        found = process(job, context).rows
        assert by_plane(found) == some
        np.testing.assert_array_equal(stored(out, found[0])["image"], values)
        again = replace(job, store=found[0]["store"], from_store=True, make_copy=False)
        assert by_plane(process(again, context).rows) == some
    cropped = by_plane(measured(file, region=[3, 5, 30, 20]))["t=0,c=0"]
    assert cropped == pytest.approx(values[1:5, 0, 5:25, 3:33].mean(axis=(1, 2)))


def test_alpha_is_no_sibling_but_masks_them(probe, tmp_path):
    values = numbered(4).astype("uint8")
    values[3, :10] = 0
    file = write_raster(tmp_path / "a.tif", values, photometric="RGB", alpha="YES")
    found = measured(file)
    assert by_plane(found) == {"c=0": [1, 2], "c=1": [0, 2], "c=2": [1, 0]}
    assert listed(found[0]["diagnostics"], "count") == [30 * 48] * 2


def test_each_sibling_has_its_own_limits(probe):
    channels = [Facts(white_level=level) for level in (50, 60, 70)]
    image = Image(pixels=numbered(3), dims=("c", "y", "x"), channels=channels)
    (row,) = image_rows(image, channels=[1])
    assert listed(row["diagnostics"], "saturation") == [50, 70]


def test_a_mosaics_site_gets_the_same_site_of_other_frames(probe):
    sites = [Site(row=i // 2, column=i % 2, period=2, facts=Facts()) for i in range(4)]
    values = 10 * numbered(2) + np.tile([[0, 1], [2, 3]], (20, 24))
    image = Image(pixels=values, dims=("t", "y", "x"), mosaic=sites)
    assert by_plane(image_rows(image))["t=0,c=2"] == [12]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("counts", [(40, 3, 2), (2, 40, 3), (3, 2, 40)])
def test_a_long_stack_is_decoded_once_and_little_of_it_is_held(probe, monkeypatch, counts, threads):
    values, reads, held, most = numbered(*counts), Counter(), [], []

    def read(box):
        reads[tuple(span.start for span in box)] += 1
        return values[box].copy()

    def fetch(*arguments, real=Ingest.fetch):
        block = real(*arguments).copy()
        held.append(weakref.ref(block))
        most.append(sum(reference() is not None for reference in held))
        return block

    image = Image(pixels=Lazy(values.shape, values.dtype, read), dims=("t", "z", "c", "y", "x"))
    expected = by_plane(image_rows(image))
    reads.clear()
    monkeypatch.setattr(Ingest, "fetch", fetch)
    monkeypatch.setattr(measure, "_THREADED_FROM", 0)
    assert by_plane(image_rows(image, threads, chunk=48)) == expected
    assert (len(reads), set(reads.values())) == (240, {1})
    assert max(most) <= 12 * threads


@pytest.mark.parametrize(("chunk", "layout"), [(48, {}), (24, {"tile": (16, 16)})])
def test_an_unreadable_sibling_is_left_out(probe, tmp_path, chunk, layout):
    file = write(tmp_path / "a.tif", numbered(4), "TYX", compression="zlib", **layout)
    with tifffile.TiffFile(file) as tiff:
        offset = tiff.pages[1].dataoffsets[-1]
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(bytes(8))
    assert by_plane(measured(file, chunk=chunk, every=2)) == {"t=0": [2, 3], "t=2": [3, 0]}
    assert [row["status"] for row in measured(file, chunk=chunk)] == ["failed"]


def test_the_plot_shows_the_rows_numbers(probe, tmp_path, monkeypatch):
    file, drawn = write(tmp_path / "a.tif", numbered(3), "TYX"), []
    monkeypatch.setattr(
        plotting,
        "diagnosis",
        lambda *given, real=plotting.diagnosis: drawn.extend(given[2]) or real(*given),
    )
    for wanted in (True, False):
        settings, found = load_settings(siblings=wanted), measured(file, siblings=wanted)
        plotting.plot_one_plane(str(file), settings, tmp_path / "a.png", found)
    assert [listed(result.diagnostics) for result in drawn] == [[1, 2], []]


def test_turning_them_off_is_recorded_and_inherited(archive, out):
    write(archive / "a.tif", flat((2, *SHAPE)), "TYX")
    run(archive, out)
    assert {row["settings"] for row in rows(out)} == {"{}"}
    assert "1 source" in cli("run", archive, "--out", out, "--no-siblings", "--workers", 1).stdout
    assert reprocess(out).sources == 0
    assert {row["settings"] for row in rows(out)} == {'{"siblings": false}'}

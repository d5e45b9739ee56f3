import json
import os
import shutil

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import tifffile
from PIL import Image
from support import cli, cli_process, exposed, flat, ramp, rows, run, stored, write_tiffs

import noisepipe
from noisepipe.catalog.schema import COLUMNS


def test_the_command_end_to_end(archive, out):
    stack = flat((2, 3, 96, 128))
    tifffile.imwrite(archive / "stack.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    Image.fromarray(flat()).save(archive / "frame.png")
    done = cli_process("run", archive, "--out", out)
    assert "2 sources processed" in done.stdout
    assert "ETA" in done.stderr

    lone, *planes = json.loads(cli("query", out, "--format", "json").stdout)
    assert list(lone) == [column.name for column in COLUMNS]
    assert (lone["source"], lone["plane"], lone["t"]) == (str(archive / "frame.png"), "", None)
    assert planes[4]["plane"] == "t=1,c=1"
    siblings = [stack[0, 1], stack[1, 0], stack[1, 2]]
    assert planes[4]["sigma"] == noisepipe.estimate(stack[1, 1], siblings=siblings).sigma
    copy = stored(out, planes[0])["image"]
    assert (copy.dims, copy.dtype) == (("t", "c", "y", "x"), stack.dtype)
    np.testing.assert_array_equal(copy, stack)

    direct = json.loads(cli("estimate", archive / "stack.tif", "--json").stdout)
    assert [row["sigma"] for row in direct] == [row["sigma"] for row in planes]
    assert len(pd.read_parquet(out / "catalog")) == 7
    assert len(pl.read_parquet(out / "catalog" / "*.parquet")) == 7
    assert duckdb.sql(f"SELECT count(*) FROM '{out}/catalog/*.parquet'").fetchall() == [(7,)]


def test_a_second_run_does_only_what_is_new_or_changed(archive, out):
    write_tiffs(archive, 2)
    tifffile.imwrite(archive / "stack.tif", flat((5, 40, 50)))
    run(archive, out)
    assert run(archive, out).sources == 0

    tifffile.imwrite(archive / "stack.tif", flat((2, 40, 50)))
    tifffile.imwrite(archive / "new.tif", flat())
    summary = run(archive, out)
    assert (summary.sources, summary.others["unchanged"]) == (2, 2)
    assert [r["plane"] for r in rows(out) if r["path"] == "stack.tif"] == ["frame=0", "frame=1"]
    assert len(rows(out, "FROM history")) == 5
    assert run(archive, out, nodata=1).sources == 4
    assert run(archive, out, nodata=1, chunk=500).sources == 0


def test_a_wanted_copy_is_made_later_and_made_again(archive, out):
    write_tiffs(archive, 1)
    run(archive, out, store=False)
    assert rows(out)[0]["store"] is None
    assert not list((out / "images").iterdir())
    assert run(archive, out).sources == 1
    assert run(archive, out, store=False).sources == 0
    shutil.rmtree(out / rows(out)[0]["store"])
    assert run(archive, out).sources == 1
    np.testing.assert_array_equal(stored(out, rows(out)[0])["image"], flat())


@pytest.mark.parametrize("layout", [{"tile": (64, 64), "compression": "zlib"}, {}, "png"])
def test_a_plane_larger_than_a_chunk_gives_the_same_answer_and_copy(archive, out, layout):
    image = np.stack([exposed(ramp((301, 403)), seed=seed) for seed in range(3)], axis=-1)
    if layout == "png":
        image = (image // 16).astype("uint8")
        Image.fromarray(image).save(archive / "a.png")
    else:
        tifffile.imwrite(archive / "a.tif", image, photometric="rgb", **layout)
    run(archive, out, chunk=128, channels=["G"], methods=["percentile"])
    (row,) = rows(out)
    assert row["sigma"] == pytest.approx(
        noisepipe.estimate(image[..., 1], "percentile").sigma, 1e-4
    )
    copy = stored(out, row)["image"]
    assert copy.data.npartitions > 1
    np.testing.assert_array_equal(copy, image)


def test_series_of_different_sizes_share_a_group(archive, out):
    with tifffile.TiffWriter(archive / "a.tif") as file:
        file.write(flat((40, 50)))
        file.write(flat((60, 70), dtype="float32"))
    run(archive, out)
    np.testing.assert_array_equal(stored(out, rows(out)[1])["image_1"], flat((60, 70), dtype="f4"))


def test_bad_files_fail_alone(archive, out):
    write_tiffs(archive, 2)
    (archive / "empty.png").touch()
    (archive / "cut.tif").write_bytes((archive / "000.tif").read_bytes()[:5000])
    (archive / "text.dng").write_text("not an image")
    (archive / "link.tif").symlink_to(archive / "nowhere")
    os.mkfifo(archive / "pipe.tif")
    tifffile.imwrite(archive / "blank.tif", np.zeros((64, 64), "uint8"))
    assert "cut.tif" in cli("run", archive, "--out", out, code=1).stdout
    found = {row["path"]: row for row in rows(out)}
    causes = {"empty.png": "empty", "cut.tif": "truncated", "text.dng": "corrupt"}
    for name, cause in (causes | {"link.tif": "No such file", "pipe.tif": "pipe"}).items():
        assert (found[name]["status"], found[name]["plane"]) == ("failed", None)
        assert found[name]["message"].startswith(f"{archive / name}: ")
        assert cause in found[name]["message"].partition(": ")[2]
    assert (found["blank.tif"]["status"], found["001.tif"]["status"]) == ("skipped", "ok")

    tifffile.imwrite(archive / "cut.tif", flat())
    summary = run(archive, out)
    assert (summary.others["failed_before"], summary.ok) == (2, False)
    assert [row["status"] for row in rows(out) if row["path"] == "cut.tif"] == ["ok"]
    assert run(archive, out, retry_failed=True).sources == 4


def test_awkward_names_and_what_is_passed_over(archive):
    names = ["a b.TIF", "é[1].tif", 'it\'s "x".tiff', "one/x.tif", "two/x.tif", "no_suffix"]
    for name in [*names, os.fsdecode(b"latin\xe9.tif"), "._a.tif", ".hidden/x.tif"]:
        (archive / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(archive / name, flat())
    for name in ("a.tif.aux.xml", "notes.txt", ".DS_Store", "table.xyz"):
        (archive / name).write_text("text")
    (archive / "one" / "loop").symlink_to(archive)
    out = archive / "work [1]'s"
    assert run([archive, archive / "é[1].tif"], out).others["passed_over"] == 6
    assert {row["path"] for row in rows(out)} == {*names, "latin\\xe9.tif"}
    assert len({row["store"] for row in rows(out)}) == 7
    assert run(archive, out).sources == 0


def test_globs(archive, out):
    write_tiffs(archive / "a" / "deep", 2)
    write_tiffs(archive / "b", 1)
    run(f"{archive}/**/000.tif", out)
    assert [row["path"] for row in rows(out)] == ["a/deep/000.tif", "b/000.tif"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["missing"], "missing does not exist"),
        (["archive/*.tif"], "nothing matches"),
        (["archive", "--method", "best"], "best"),
        (["archive", "--workers", "0"], "workers"),
        (["archive", "--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "either"),
        (["archive", "--option", "percentile.size=3"], "size"),
    ],
)
def test_wrong_usage_is_exit_2_before_any_work(archive, out, arguments, named):
    assert named in cli("run", *arguments, "--out", out, code=2, cwd=archive.parent).stderr
    assert not out.exists()


def test_an_empty_folder_is_no_error(archive, out):
    cli("run", archive, "--out", out)
    assert "empty" in cli("query", out).stderr


def test_estimate_names_a_bad_file(archive):
    (archive / "a.tif").touch()
    assert "a.tif: the file is empty" in cli("estimate", archive / "a.tif", code=1).stderr
    assert "does not exist" in cli("estimate", archive / "b.tif", code=2).stderr


def test_the_demo_runs_on_prefects_embedded_server(tmp_path):
    done = cli_process("demo", tmp_path)
    assert "Completed" in done.stderr
    errors = [float(word[:-1]) for word in done.stdout.split() if word.endswith("%")]
    assert len(errors) == 9
    assert np.abs(errors).max() < 15

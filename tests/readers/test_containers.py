import gzip
import io
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import tifffile
import zarr
from support import cli, flat, measured, reprocess, rows, run, stored, write_raster, write_tiffs

from noisepipe.common import containers
from noisepipe.common.packed import Container

SCENE = "LC09_L1TP_190026_20240101_20240102_02_T1"
MTL = """GROUP = IMAGE_ATTRIBUTES
SPACECRAFT_ID = "LANDSAT_9"
DATE_ACQUIRED = 2024-01-01
GROUP = LEVEL1_RADIOMETRIC_RESCALING
REFLECTANCE_MULT_BAND_2 = 2.0E-05
"""
SAME = "plane channel sigma instrument acquired_at scale unit bbox pixel_size".split()


def packed(folder, file):
    if file.suffix == ".zip":
        how = zipfile.ZIP_STORED if "stored" in file.name else zipfile.ZIP_DEFLATED
        with zipfile.ZipFile(file, "w", how) as container:
            for member in folder.rglob("*"):
                container.write(member, member.relative_to(folder))
    else:
        with tarfile.open(file, "w:gz" if file.name.endswith("gz") else "w") as container:
            container.add(folder, ".")
    return file


@pytest.fixture
def product(tmp_path):
    folder = tmp_path / "product"
    for seed, part in enumerate(("B2", "B3_clipped", "QA_PIXEL")):
        write_raster(folder / f"{SCENE}_{part}.TIF", flat(seed=seed))
    (folder / f"{SCENE}_MTL.txt").write_text(MTL)
    write_raster(folder / "deep" / "B05.jp2", flat(), "JP2OpenJPEG")
    write_raster(folder / "deep" / "cube.img", flat(), "ENVI")
    return folder


def test_members_give_the_rows_of_the_unpacked_files(product, archive, out, tmp_path):
    names = ("a.zip", "stored.zip", "b.tar", "c.tar.gz")
    for name in names:
        packed(product, archive / name)
    (tmp_path / "outer").mkdir()
    shutil.copy(archive / "b.tar", tmp_path / "outer")
    packed(tmp_path / "outer", archive / "nested.zip")
    assert run([archive, product], out).ok
    plain = rows(out, "FROM noise WHERE '!' NOT IN path ORDER BY path")
    assert [row["channel"] for row in plain] == ["B2", "B3", "B05", "Band 1"]
    assert (plain[0]["scale"], plain[0]["unit"], plain[0]["pixel_size"]) == (
        2e-5,
        "reflectance",
        10,
    )
    for name in (*names, "nested.zip!/b.tar"):
        found = [row for row in rows(out) if row["path"].startswith(f"{name}!/")]
        assert [row["source"] for row in found] == [f"{archive}/{name}!/{r['path']}" for r in plain]
        assert [[r[key] for key in SAME] for r in found] == [
            [r[key] for key in SAME] for r in plain
        ]
        np.testing.assert_array_equal(stored(out, found[2])["image"][0], flat())
    assert run(archive, out).sources == 0
    assert measured(archive / "a.zip!" / "deep" / "B05.jp2")[0]["sigma"] == plain[2]["sigma"]
    shutil.rmtree(out / "images")
    assert reprocess(out, "path LIKE 'c.tar.gz%'").rows.total() == 4


def test_an_unchanged_compressed_tar_is_not_unpacked_again(product, archive, out, monkeypatch):
    packed(product, archive / "a.tgz")
    run(archive, out)
    monkeypatch.setattr("noisepipe.common.packed._container", Container)  # as in a new process
    monkeypatch.setattr(gzip, "GzipFile", None)
    summary = run(archive, out)
    assert (summary.sources, summary.others["unchanged"]) == (0, 4)


@pytest.mark.parametrize("chunk", [2048, 200])
def test_a_band_of_many_tiles_is_exact(archive, out, tmp_path, chunk):
    band, tiles = flat((500, 600)), {"BLOCKXSIZE": 128, "BLOCKYSIZE": 128}
    write_raster(tmp_path / "a" / "B04.jp2", band, "JP2OpenJPEG", **tiles)
    packed(tmp_path / "a", archive / "a.zip")
    run(archive, out, chunk=chunk, workers=2)
    np.testing.assert_array_equal(stored(out, rows(out)[0])["image"][0], band)


def test_a_zipped_store(archive, out, tmp_path):
    zarr.create_array(tmp_path / "a" / "light.zarr", data=flat())
    packed(tmp_path / "a", archive / "a.zip")
    assert run(archive, out).rows["ok"] == 1


def test_names_decide_nothing_that_is_written(archive, out, tmp_path):
    image = io.BytesIO()
    tifffile.imwrite(image, flat())
    names = ["../../up.tif", f"{tmp_path}/absolute.tif", "a\\b.tif", "it's\x1b.tif"]
    with zipfile.ZipFile(archive / "a.zip", "w", zipfile.ZIP_DEFLATED) as container:
        for name in names:
            container.writestr(name, image.getvalue())
    assert run(archive, out).rows["ok"] == 4
    assert sorted(path.name for path in tmp_path.iterdir()) == ["archive", "workspace"]
    assert [path.name for path in archive.iterdir()] == ["a.zip"]


def test_limits(archive, out, tmp_path, monkeypatch):
    header = tarfile.TarInfo("huge.tif")
    header.size = 1 << 32
    (archive / "bomb.tar.gz").write_bytes(gzip.compress(header.tobuf()))
    write_tiffs(tmp_path / "0", 6, (32, 32))
    packed(tmp_path / "0", archive / "many.zip")
    monkeypatch.setattr(containers, "MOST_MEMBERS", 5)
    write_tiffs(tmp_path / "1", 1)
    for depth in range(1, 5):
        (tmp_path / str(depth + 1)).mkdir()
        deepest = packed(tmp_path / str(depth), tmp_path / str(depth + 1) / "in.zip")
    shutil.copy(deepest, archive)
    run(archive, out)
    assert [row["flags"] for row in rows(out)] == [["too_large"]] * 3
    for row, limit in zip(rows(out), ("bytes unpacked", "3 containers", "5 members"), strict=True):
        assert limit in row["message"]


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz"])
def test_a_cut_container_fails_until_it_is_whole(product, archive, out, name):
    whole = packed(product, archive / name).read_bytes()
    (archive / name).write_bytes(whole[: len(whole) // 1024 * 512])
    assert "truncated or corrupt" in run(archive, out).failures[0]
    (archive / name).write_bytes(whole)
    assert run(archive, out).ok
    assert (rows(out, "FROM failures"), run(archive, out).sources) == ([], 0)


def test_nothing_disappears(product, archive, out):
    packed(product, archive / "a.zip")
    for name in ("notes.txt", ".hidden", "table.xyz", "skip.tif", "noise.raw"):
        (archive / name).write_text("text")
    told = cli("run", archive, "--out", out, "--exclude", "skip*").stdout
    assert "1 unknown format (.xyz)" in told
    listed = {row["source"]: row["reason"] for row in rows(out, "FROM passed_over")}
    assert listed[f"{archive}/skip.tif"] == "excluded by pattern"
    every = {f"{archive}/a.zip!/{f.relative_to(product)}" for f in product.rglob("*.*")}
    every |= {str(file) for file in archive.iterdir() if file.suffix != ".zip"}
    assert listed.keys() | {row["source"] for row in rows(out)} == every
    assert "notes.txt" in cli("query", out, "passed_over").stdout

    (archive / "notes.txt").unlink()
    run(archive / "skip.tif", out)
    assert len(rows(out, "FROM passed_over")) == len(listed) - 1
    run(archive, out)
    assert len(rows(out, "FROM passed_over")) == len(listed) - 2

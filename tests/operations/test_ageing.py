"""Files are touched, renamed, linked, replaced and deleted."""

import json
import os
import shutil

import pytest
import tifffile
from support import ROOT, cli, flat, reprocess, rows, run, write_tiffs

from benchmarks.soak import soak

pytestmark = pytest.mark.usefixtures("plugin")


@pytest.fixture
def first(archive, out):
    """The rows of a run over three files."""
    write_tiffs(archive / "day1", 3)
    run(archive, out)
    return rows(out)


def copies(out):
    return sorted(out.glob("images/??/*.zarr"))


def column(out, name):
    return [row[name] for row in rows(out)]


def without(found, *names):
    return [{key: value for key, value in row.items() if key not in names} for row in found]


def test_a_touch_changes_nothing_and_is_looked_into_once(archive, out, first, monkeypatch):
    (archive / "day1/000.tif").touch()
    assert run(archive, out).others["unchanged"] == 3
    assert without(rows(out), "signs", "attempt") == without(first, "signs", "attempt")
    assert (len(copies(out)), rows(out, "FROM history")) == (3, [])
    opened = []
    monkeypatch.setattr("noisepipe.planning.identity.content_digest", opened.append)
    assert (run(archive, out).others["unchanged"], opened) == (3, [])


def test_a_touch_does_not_turn_drift_round(archive, out):
    for i in range(14):
        tifffile.imwrite(archive / f"{i}.tif", flat(sigma=10 if i < 7 else 13, seed=i))
    run(archive, out)
    for i in range(7):
        (archive / f"{i}.tif").touch()
    run(archive, out)
    reprocess(out, "path < '4'", force=True)
    (step,) = json.loads(cli("drift", out, "--format", "json", code=3).stdout)
    assert (step["source"][-6:], step["change"] > 0) == ("/7.tif", True)


def test_a_file_of_the_same_size_and_time_is_seen_to_be_another(archive, out, first):
    file = archive / "day1/000.tif"
    before = file.stat()
    tifffile.imwrite(file, flat(sigma=20))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size
    assert run(archive, out).sources == 1
    assert column(out, "sigma") == pytest.approx([20, 10, 10], rel=0.05)


def test_what_is_moved_keeps_its_rows_and_its_copy(archive, out, first, tmp_path):
    (archive / "day1").rename(archive / "week1")
    (archive / "week1/001.tif").rename(archive / "week1/001b.tif")
    shutil.copyfile(archive / "week1/002.tif", archive / "z.tif")
    (archive / "week1/002.tif").unlink()
    summary = run(archive, out)
    assert (summary.sources, summary.others["moved"], summary.others["missing"]) == (0, 3, 0)
    assert column(out, "path") == ["week1/000.tif", "week1/001b.tif", "z.tif"]
    assert run(archive.rename(tmp_path / "elsewhere"), out).sources == 0
    kept = ("source", "path", "signs", "attempt")
    assert without(rows(out), *kept) == without(first, *kept)
    cli("compact", out)
    assert (len(rows(out)), len(copies(out))) == (3, 3)


def test_labels_follow_a_rename(archive, out):
    write_tiffs(archive / "left", 1)
    run(archive, out, path_fields="^(?P<instrument>[a-z]+)/")
    (archive / "left").rename(archive / "right")
    run(archive, out, path_fields="^(?P<instrument>[a-z]+)/")
    assert (column(out, "instrument"), len(copies(out))) == (["right"], 1)


def test_a_corrupt_member_follows_its_set(archive, out):
    write_tiffs(archive / "a", 1)
    (archive / "a/001.tif").write_text("nonsense")
    run(archive, out, sets=r"(?P<t>\d+)\.tif")
    (archive / "a").rename(archive / "b")
    run(archive, out, sets=r"(?P<t>\d+)\.tif")
    assert column(out, "image_set") == [f"{archive}/b/{{t}}.tif"] * 2


def test_a_link_is_another_name(archive, out, tmp_path):
    write_tiffs(archive / "day1", 2)
    tifffile.imwrite(tmp_path / "outside.tif", flat(seed=9))
    (archive / "a-latest").symlink_to("day1")
    (archive / "b.tif").symlink_to("day1/000.tif")
    for name in ("c.tif", "d.tif"):
        (archive / name).symlink_to(tmp_path / "outside.tif")
    assert run(archive, out).sources == 3
    assert len(rows(out, "FROM passed_over WHERE reason LIKE '%link'")) == 4
    assert run(archive / "a-latest", out).sources == run(archive, out).sources == 0
    assert column(out, "path") == ["c.tif", "day1/000.tif", "day1/001.tif"]
    (tmp_path / "outside.tif").unlink()
    (archive / "d.tif").unlink()
    assert run(archive, out).others["missing"] == 1


def test_a_deleted_source_is_missing_until_it_is_back(archive, out, first, tmp_path):
    (archive / "day1/001.tif").rename(tmp_path / "aside")
    assert "1 newly missing" in str(run(archive, out, exclude=["002.tif"]))
    since = column(out, "missing_since")
    assert [time is not None for time in since] == [False, True, False]
    run(archive, out)
    assert reprocess(out, force=True).sources == 3
    assert column(out, "missing_since") == since
    (tmp_path / "aside").rename(archive / "day1/001.tif")
    assert (run(archive, out).sources, column(out, "missing_since")) == (0, [None] * 3)


def test_an_unmounted_root_marks_nothing(archive, out, first, tmp_path):
    archive.rename(tmp_path / "away")
    cli("run", archive, "--out", out, code=2)
    archive.mkdir()
    (archive / "README.txt").touch()
    assert "is it mounted?" in cli("run", archive, "--out", out).stderr
    assert rows(out) == first
    assert "is it mounted?" in cli("status", out, code=3).stdout


@pytest.mark.parametrize("unlisted", ["archive", "day1"])
def test_a_failure_to_list_marks_nothing_and_clears(archive, out, first, monkeypatch, unlisted):
    scandir = os.scandir

    def failing(folder):
        if str(folder).endswith(unlisted):
            raise OSError(5, "Input/output error")
        return scandir(folder)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", failing)
        assert "cannot be listed" in run(archive, out).failures[0]
    assert run(archive, out).ok
    assert rows(out) == first


def test_reprocessing_offline_displaces_no_good_row(archive, out, first):
    shutil.rmtree(archive)
    shutil.rmtree(out / first[0]["store"])
    (chunk,) = (out / first[1]["store"]).glob("image/c.*")
    chunk.write_bytes(chunk.read_bytes()[::-1])
    os.utime(chunk, (0, 0))
    assert reprocess(out, force=True).failed == 2
    assert rows(out)[:2] == first[:2]
    assert len(rows(out, "FROM history WHERE status = 'failed'")) == 2
    assert "could not read 2 sources" in cli("status", out, code=3).stdout


def test_reprocessing_offline_without_copies(archive, out):
    write_tiffs(archive, 1)
    run(archive, out, store=False)
    before = rows(out)
    shutil.rmtree(archive)
    assert (reprocess(out, every=2).failed, rows(out)) == (1, before)


def test_new_content_that_is_corrupt_does_displace(archive, out, first):
    (archive / "day1/000.tif").write_text("nonsense")
    run(archive, out)
    assert column(out, "status") == ["failed", "ok", "ok"]


def test_a_released_workspace_is_pruned_of_nothing_that_it_needs(out):
    shutil.copytree(ROOT / "tests/fixtures/workspace-v1", out)
    before = rows(out)
    cli("prune", out, "--missing", "--old-copies", "--yes")
    assert rows(out) == before
    named = {row[name] for row in before for name in ("store", "maps_store")} - {None}
    assert [name for name in named if not (out / name / "zarr.json").exists()] == []


def test_a_short_soak(tmp_path):
    often = {"nothing": 0.4, "outage": 0.15, "kill": 0.15, "prune": 0.2, "killed prune": 0.1}
    found = soak(tmp_path, nights=16, seed=1, size=20, mishaps=often)
    assert set(often) <= set(found.played)
    assert (found.differing, found.unnamed, found.absent) == ([], [], [])

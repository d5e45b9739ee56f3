"""`status` and `prune`."""

import json
import shutil
import subprocess
import sys

import pytest
import tifffile
from support import cli, flat, rows, run, stored, wait_until, write_tiffs

from noisepipe.store.workspace import Workspace
from noisepipe.upkeep.prune import Choice, carry_out, plan_of

pytestmark = pytest.mark.usefixtures("plugin")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Of three sources, the first has been replaced and the second deleted."""
    folder = tmp_path_factory.mktemp("aged")
    write_tiffs(folder / "archive", 3)
    run(folder / "archive", folder / "noise")
    tifffile.imwrite(folder / "archive/000.tif", flat(seed=7))
    (folder / "archive/001.tif").unlink()
    run(folder / "archive", folder / "noise")
    return folder


@pytest.fixture
def aged(original, out):
    return shutil.copytree(original / "noise", out)


def held(out):
    return {str(group.relative_to(out)) for group in out.glob("images/??/*")}


def named(out):
    return {row["store"] for row in rows(out)}


def test_without_yes_it_only_lists_and_names_the_last_copy(aged):
    before = sorted(aged.rglob("*"))
    told = cli("prune", aged, "--missing", "--old-copies").stdout.splitlines()
    assert [line[-7:] for line in told if "LAST copy" in line] == ["001.tif"]
    assert "would forget 1 source, and delete 2 Zarr groups" in told[-1]
    assert sorted(aged.rglob("*")) == before
    assert "say what to prune" in cli("prune", aged, "--yes", code=2).stderr


@pytest.mark.parametrize(
    ("flags", "sources", "groups"),
    [
        (["--missing"], "02", 3),
        (["--old-copies"], "012", 3),
        (["--missing", "--old-copies"], "02", 2),
        (["--missing", "--where", "path = '002.tif'"], "012", 4),
        (["--where", "path = '002.tif'"], "01", 3),
    ],
)
def test_it_deletes_what_was_chosen(aged, original, flags, sources, groups):
    cli("prune", aged, *flags, "--yes")
    assert ("".join(row["path"][2] for row in rows(aged)), len(held(aged))) == (sources, groups)
    assert named(aged) <= held(aged)
    assert len(list(original.glob("archive/*"))) == 2


def test_it_deletes_only_what_the_workspace_wrote(aged, tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/zarr.json").touch()
    (aged / "images/ab/mine.zarr").mkdir(parents=True)
    (aged / f"images/ab/link-{'0' * 20}.zarr").symlink_to(tmp_path / "theirs")
    (old,) = (name for name in held(aged) - named(aged) if "000-tif" in name)
    (aged / old / "inner").symlink_to(tmp_path / "theirs")
    cli("prune", aged, "--missing", "--old-copies", "--yes")
    assert len(held(aged) - named(aged)) == 2
    assert (tmp_path / "theirs/zarr.json").exists()


@pytest.mark.parametrize("deleted", [0, 1, 2, 4])
def test_after_a_kill_the_same_command_does_the_rest(aged, deleted):
    code = f"""import os, sys, noisepipe.cli
left, unlink = [{deleted}], os.unlink
def counted(path, **options):
    if "zarr" in str(path) or options:
        left[0] -= 1
        if left[0] < 0:
            os.kill(os.getpid(), 9)
    unlink(path, **options)
os.unlink = counted
noisepipe.cli.main()"""
    command = ["prune", aged, "--missing", "--old-copies", "--yes"]
    assert subprocess.run([sys.executable, "-c", code, *command]).returncode == -9
    assert all(stored(aged, row)["image"].sum() > 0 for row in rows(aged))
    cli(*command)
    assert (held(aged), len(rows(aged))) == (named(aged), 2)


def test_beside_a_run_it_spares_what_is_not_yet_committed(aged, archive, start):
    (archive / "a.fault").write_text("none")
    (archive / "b.fault").write_text("hang")
    process = start("noisepipe", "run", archive, "--out", aged, "--workers", 1)
    wait_until(lambda: len(rows(aged)) > 3)
    uncommitted = aged / f"images/00/new-{'0' * 20}.zarr"
    uncommitted.mkdir(parents=True)
    assert "left alone" in cli("prune", aged, "--old-copies", "--yes").stdout
    assert (uncommitted.exists(), len(held(aged))) == (True, 5)
    assert (
        json.loads(cli("status", aged, "--json", code=3).stdout)["last_run"]["state"] == "running"
    )
    process.kill()
    process.wait()
    assert "killed before its end" in cli("status", aged, code=3).stdout
    cli("prune", aged, "--old-copies", "--yes")
    assert held(aged) == named(aged)


def test_a_source_that_is_measured_after_the_listing_keeps_its_rows_and_copy(aged, original):
    workspace = Workspace.open(aged)
    plan = plan_of(workspace, Choice(False, False, "path = '002.tif'"))
    run(original / "archive/002.tif", aged, force=True)
    assert (len(plan.groups), list(carry_out(workspace, plan))) == (1, [])
    assert len(rows(aged)) == 3


def test_status(aged, archive):
    found = json.loads(cli("status", aged, "--json", code=3).stdout)
    assert [found[key] for key in ("sources", "missing", "failed", "ok")] == [3, 1, 0, 3]
    assert ["prune --missing" in sentence for sentence in found["attention"]] == [True]
    cli("prune", aged, "--missing", "--yes")
    assert "Nothing needs a person" in cli("status", aged).stdout
    (archive / "\x1b[2J.tif").touch()
    run(archive, aged)
    told = cli("status", aged, code=3).stdout
    assert ("1 source failed" in told, "\x1b" in told) == (True, False)


def test_a_damaged_catalog_stops_a_prune_and_needs_a_person(aged):
    before = held(aged)
    min(aged.glob("catalog/*")).write_text("nonsense")
    assert "damaged" in cli("prune", aged, "--old-copies", "--yes", code=1).stderr
    assert "damaged" in cli("status", aged, code=3).stdout
    assert held(aged) == before

import sys

import pytest
import tifffile
from support import cli, flat, measured, reprocess, rows, run, write_tiffs

from noisepipe.planning.settings import load_settings

TOML = """\
# Réglages
methods = ["robust"]
include = ["*.tif"]
exclude = ["trash"]
channels = [1]
every = 2
region = [64, 0, 64, 96]
saturation = 4000
path_fields = '(?P<instrument>[^/]+)/(?P<well>[A-H]\\d+)'

[labels]
lab = "Zürich"
"""


def test_a_file_chooses_what_to_process_and_flags_overrule_it(archive, out, tmp_path):
    stack = flat((3, 2, 96, 128))
    stack[..., 64:] = flat((3, 2, 96, 64), sigma=30)
    for name in ("scope/B07.tif", "scope/B08.tiff", "trash/B09.tif"):
        (archive / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(archive / name, stack, imagej=True, metadata={"axes": "TCYX"})
    (tmp_path / "s.toml").write_text(TOML, "utf-8")
    cli(
        "run",
        archive,
        "--out",
        out,
        "--config",
        tmp_path / "s.toml",
        "--saturation",
        3000,
        "--label",
        "by=me",
    )
    first, second = rows(out)
    assert (first["plane"], second["plane"], first["white_level"]) == ("t=0,c=1", "t=2,c=1", 3000)
    assert first["sigma"] == pytest.approx(30, rel=0.05)
    assert first["labels"] == {"lab": "Zürich", "by": "me", "instrument": "scope", "well": "B07"}
    assert first["instrument"] == "scope"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_a_windows_editor_reads_alike(tmp_path, encoding):
    (tmp_path / "plain.toml").write_text(TOML, "utf-8")
    (tmp_path / "saved.toml").write_text(TOML, encoding, newline="\r\n")
    assert load_settings(tmp_path / "saved.toml") == load_settings(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("evry = 2", "unknown key 'evry'"),
        ("every = true", "every = True"),
        ("region = [0, 0, 0, 5]", "region"),
        ("path_fields = '('", "path_fields"),
        ("[options.robust]\nsampel = 1", "sampel"),
        ("every = ", "line 1"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, named):
    (tmp_path / "s.toml").write_text(text + "\n")
    with pytest.raises(ValueError, match=named):
        load_settings(tmp_path / "s.toml")


def test_a_selection_that_leaves_nothing_is_recorded(archive):
    write_tiffs(archive, 1)
    assert measured(archive / "000.tif", channels=["nir"])[0]["flags"] == ["no_planes"]
    assert measured(archive / "000.tif", region=[500, 0, 50, 50])[0]["status"] == "skipped"


def test_a_remounted_archive_is_not_done_again(archive, out):
    write_tiffs(archive, 2)
    run(archive, out)
    moved = archive.rename(archive.with_name("elsewhere"))
    assert run(moved, out, remap={str(archive): str(moved)}).others["unchanged"] == 2


def test_a_missing_reader_names_its_extra_and_is_tried_again(archive, out, tmp_path, monkeypatch):
    import mrcfile

    mrcfile.write(archive / "a.mrc", flat())
    (tmp_path / "mrcfile.py").write_text("raise ModuleNotFoundError('mrcfile')")
    with monkeypatch.context() as hidden:
        hidden.setattr(sys, "path", [str(tmp_path), *sys.path])
        run(archive, out)
    assert "pip install 'noisepipe[mrc]'" in rows(out)[0]["message"]
    assert run(archive, out).rows["ok"] == 1


def test_a_mistyped_channel_is_told_and_displaces_nothing_in_reprocess(archive, out):
    described = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(archive / "a.ome.tif", flat((2, 96, 128)), metadata=described)
    assert "gfpp. Named in it: DAPI, GFP" in str(run(archive, out, channels=["gfpp"]))
    run(archive, out)
    with pytest.raises(ValueError, match=r"'gfpp'.*DAPI, GFP"):
        reprocess(out, channels=["gfpp"])
    assert [row["status"] for row in rows(out)] == ["ok", "ok"]
    reprocess(out, channels=["gfp"])
    reprocess(out, channels=["dapi"])  # no longer among the rows, but still in the source
    assert [row["channel"] for row in rows(out)] == ["DAPI"]

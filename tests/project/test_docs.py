"""Every `sh`, `python` and `toml` block of the manual runs. What needs a server is `text`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, run

from noisepipe.demo import write_archive
from noisepipe.settings import load_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCKS = [
    pytest.param(kind, code, id=f"{page.stem}-{kind}")
    for page in PAGES
    for kind, code in re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    write_archive(folder / "archive")
    run(folder / "archive", folder / "noise")
    return folder


@pytest.mark.parametrize(("kind", "code"), BLOCKS)
def test_snippet(folder, kind, code):
    if kind == "toml":
        (folder / "settings.toml").write_text(code)
        assert load_settings(folder / "settings.toml").model_fields_set
        return
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-ec", code] if kind == "sh" else [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []

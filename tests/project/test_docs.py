"""Every `sh`, `python` and `toml` block of the manual runs. What needs a server is `text`.
An `output` block is what the block before it prints."""

import os
import re
import subprocess
import sys
from pathlib import Path

import dask.array as da
import pytest
from support import ROOT, flat, run

from noisepipe.cli.demo_archive import write_archive
from noisepipe.engine import plane_of
from noisepipe.estimators.plane import Limits
from noisepipe.planning.settings import load_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCKS = [
    pytest.param(kind, code, output, id=f"{page.stem}-{kind}")
    for page in PAGES
    for kind, code, output in re.findall(
        r"^```(sh|python|toml)\n(.*?)^```(?:\s+```output\n(.*?)^```)?",
        page.read_text("utf-8"),
        re.M | re.S,
    )
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    write_archive(folder / "archive")  # the README's first command measures it
    return folder


@pytest.fixture
def measured_unless_first(folder, code):
    if code != BLOCKS[0].values[1] and not (folder / "noise").exists():
        run(folder / "archive", folder / "noise")


@pytest.mark.usefixtures("measured_unless_first")
@pytest.mark.parametrize(("kind", "code", "output"), BLOCKS)
def test_snippet(folder, kind, code, output):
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
    if output:
        (words, numbers), (shown_words, shown_numbers) = map(
            words_and_numbers, (done.stdout, output)
        )
        assert (words, numbers) == (shown_words, pytest.approx(shown_numbers, rel=0.05)), (
            done.stdout
        )


def words_and_numbers(text):
    """Without the errors, times and folders, which differ from machine to machine."""
    parts = re.split(r"(-?\d+(?:\.\d+)?)", re.sub(r"±[\d.]+|in [\d.]+ s|workspace: .*", "", text))
    return "".join(parts[::2]).split(), [float(number) for number in parts[1::2]]


def test_the_contributors_method_works_in_chunks():
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    module = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], module)
    method = module["METHOD"]
    whole, chunked = (
        method.estimate(plane_of(pixels, Limits()), method.options({})).sigma
        for pixels in (flat(), da.from_array(flat(), 37))
    )
    assert (chunked, whole) == (pytest.approx(whole), pytest.approx(10, rel=0.05))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []

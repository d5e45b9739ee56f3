import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, write_tiffs

import noisepipe


def test_generated_files_have_not_drifted():
    for file, text in runpy.run_path(ROOT / "scripts" / "schemas.py")["generated"]():
        assert file.read_text("utf-8") == text, f"{file} is stale: run `make schemas`"


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import noisepipe; noisepipe.estimate", "prefect tifffile rasterio rawpy PIL dask"),
        ("import noisepipe.cli", "prefect dask numba numpy"),
    ],
)
def test_imports_are_light(code, unwanted):
    probe = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    assert not set(loaded) & set(unwanted.split())


def test_every_public_name_loads():
    assert all(callable(getattr(noisepipe, name)) for name in noisepipe.__all__)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "zipfile", "-e", *tmp_path.glob("*.whl"), site], check=True
    )
    write_tiffs(tmp_path / "archive", 1)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    assert site in Path(python("-c", "import noisepipe; print(noisepipe.__file__)")).parents
    assert "1 ok" in python(
        "-m", "noisepipe", "run", "archive", "--out", "out", "--method", "percentile"
    )

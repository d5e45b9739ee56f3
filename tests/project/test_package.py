import os
import re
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


LAYERS = """errors text textfile location validation result simulate prefect_setup workspace
estimators engine api stabilization settings readers store catalog monitoring pipeline report chart
demo workflow cli __main__""".split()


def test_imports_point_one_way():
    for file in (ROOT / "noisepipe").rglob("*.py"):
        layer = file.relative_to(ROOT / "noisepipe").parts[0].removesuffix(".py")
        if layer != "__init__":
            imported = set(re.findall(r"^ *from noisepipe\.(\w+)", file.read_text("utf-8"), re.M))
            assert imported <= set(LAYERS[: LAYERS.index(layer) + 1]), file


def test_an_unwritable_kernel_cache_breaks_nothing(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from noisepipe.estimators.compiled import kernel\nprint(kernel(lambda x: x + 1)(1))"
    )
    (tmp_path / "__pycache__").touch()  # a file, where each of numba's folders would go
    blocked = dict.fromkeys(
        ("NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"), str(tmp_path / "__pycache__")
    )
    assert (
        subprocess.check_output([sys.executable, tmp_path / "kernels.py"], env=os.environ | blocked)
        == b"2\n"
    )

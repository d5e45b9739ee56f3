import ast
import os
import runpy
import subprocess
import sys
from graphlib import TopologicalSorter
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
        ("from noisepipe.workflow.launch import *; Settings()", "prefect dask numba xarray"),
        ("from noisepipe.planning.settings import *; load_settings()", "numba"),
        (
            "import noisepipe.execution.supervision",
            "numpy pydantic",
        ),  # all that a Dask worker loads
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


LAYERS = """common estimators engine arrays readers store pooling catalog monitoring planning upkeep
measuring execution workflow report chart cli __main__""".split()


def imports_by_module():
    """Each module of the package, and those of the package that it imports anywhere."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "noisepipe").rglob("*.py")
    }
    del files["noisepipe"], files["noisepipe.workflow"]  # public names, which load lazily

    def imported(file):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in files else node.module for name in names)

    return {module: set(imported(file)) & set(files) for module, file in files.items()}


def test_imports_point_one_way():
    graph = imports_by_module()
    assert "noisepipe.engine" in graph["noisepipe.arrays.estimation"]
    for module, imported in graph.items():
        own, *others = (LAYERS.index(name.split(".")[1]) for name in (module, *imported))
        assert max(others, default=0) <= own, module
    TopologicalSorter(graph).prepare()  # raises at a cycle within a layer


def test_compiling_is_told_and_needed_once(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from noisepipe.estimators.compiled import loop\nprint(loop(lambda x: x + 1)(1))"
    )
    command, cache = [sys.executable, tmp_path / "kernels.py"], {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, env=os.environ | cache, capture_output=True) for _ in "12"
    )
    assert (first.stdout, b"compiling" in first.stderr) == (b"2\n", True)
    assert (second.stdout, second.stderr) == (b"2\n", b"")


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

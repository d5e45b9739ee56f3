import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "DASK_"))]:
    del os.environ[name]
PREFECT_HOME = tempfile.TemporaryDirectory(prefix="noisepipe-prefect-")
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_HOME=PREFECT_HOME.name,
    OPENBLAS_NUM_THREADS="1",
)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _decoders_end():
    yield
    from support import WarmDecoders

    WarmDecoders.end()


@pytest.fixture(scope="session")
def shared():
    """The folder of score.py and data/, which are no part of the project."""
    if "NOISEPIPE_SHARED" not in os.environ:
        pytest.skip("NOISEPIPE_SHARED is not set")
    return Path(os.environ["NOISEPIPE_SHARED"])


@pytest.fixture(scope="session")
def score(shared):
    return _loaded(shared / "score.py")


@pytest.fixture(scope="session")
def trial(shared, score):
    return _loaded(shared / "trial.py")


def _loaded(file):
    spec = importlib.util.spec_from_file_location(file.stem, file)
    module = sys.modules[file.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "archive").mkdir()
    return tmp_path / "archive"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "workspace"

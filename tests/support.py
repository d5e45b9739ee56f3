"""What many tests need: known noise, the command, and the catalog's rows."""

import io
import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
import pytest
import rasterio
import tifffile
import xarray as xr

import noisepipe
from noisepipe.cli import run_command
from noisepipe.execution.supervision import Decoders
from noisepipe.measuring.direct import file_rows
from noisepipe.planning.request import reprocess_request, run_request
from noisepipe.planning.settings import load_settings
from noisepipe.workflow.loop import execute

ROOT = Path(__file__).parent.parent
COMMAND = str(Path(sys.executable).with_name("noisepipe"))


def flat(shape=(96, 128), sigma=10, seed=0, dtype="uint16", level=1000):
    values = np.random.default_rng(seed).normal(level, sigma, shape)
    return (values if np.dtype(dtype).kind == "f" else values.round()).astype(dtype)


def ramp(shape=(384, 512), low=200, high=3000):
    """A smooth scene over many levels."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    return low + (high - low) * (0.8 * x + 0.1 + 0.1 * np.sin(6 * y))


def exposed(clean, a=2, b=25, seed=0, black_level=None):
    return noisepipe.add_noise(clean, a, b, black_level, seed).round().astype("uint16")


def write_tiffs(folder, count, shape=(96, 128)):
    folder.mkdir(parents=True, exist_ok=True)
    for i in range(count):
        tifffile.imwrite(folder / f"{i:03}.tif", flat(shape, seed=i))


def cli(*arguments, code=0, cwd="."):
    """The command, without the start-up of its processes."""
    arguments, out, errors = list(map(str, arguments)), io.StringIO(), io.StringIO()
    log = logging.getLogger("noisepipe")
    with (
        chdir(cwd),
        redirect_stdout(out),
        redirect_stderr(errors),
        patch.multiple(log, handlers=[], level=log.level, propagate=True),
        WarmDecoders.in_use(),
        pytest.raises(SystemExit) as exit,
    ):
        run_command(arguments)
    assert exit.value.code == code, out.getvalue() + errors.getvalue()
    assert "Traceback" not in errors.getvalue()
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), errors.getvalue())


def cli_process(*arguments, code=0, env=None, **options):
    done = subprocess.run(
        [COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | (env or {}),
        **options,
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


class WarmDecoders(Decoders):
    """They outlast a run, as a cluster's do, until a test changes the environment."""

    latest = {}

    @classmethod
    def get(cls):
        key = repr((os.environ | {"PYTEST_CURRENT_TEST": ""}, sys.path))
        if key not in cls.latest:
            cls.end()
            cls.latest[key] = cls()
        return cls.latest[key]

    @classmethod
    def in_use(cls):
        return patch("noisepipe.execution.executors.Decoders", cls.get)

    @classmethod
    def end(cls):
        while cls.latest:
            Decoders.close(cls.latest.popitem()[1])

    def close(self):
        pass


def warmly(request):
    with WarmDecoders.in_use():
        return execute(request)


def run(sources, out, **settings):
    """What the command does, without the start-up of its coordinator and its workers."""
    return warmly(run_request(sources, out, load_settings(**{"workers": 1} | settings)))


def reprocess(out, where=None, **settings):
    return warmly(reprocess_request(out, load_settings(**{"workers": 1} | settings), where))


def measured(*files, **settings):
    return file_rows(list(map(str, files)), load_settings(**settings))


def rows(out, query="FROM noise ORDER BY path, plane, method"):
    with noisepipe.open_catalog(out) as catalog:
        return catalog.sql(query).to_pylist(maps_as_pydicts="strict")


def stored(out, row):
    return xr.open_zarr(Path(out) / row["store"])


def decoders(process):
    """Its worker processes, without loky's trackers of resources."""
    found = []
    for child in process.children():
        with suppress(psutil.Error):
            found += [child] * ("--pipe" in child.cmdline())
    return found


def results(out):
    """The catalog, without what differs from run to run."""
    varying = "found_at, processed_at, run, attempt, seconds"
    return rows(out, f"SELECT * EXCLUDE ({varying}) FROM noise ORDER BY ALL")


def stored_files(out):
    files = (file for file in Path(out).glob("images/**/*") if file.is_file())
    return {file.relative_to(out): file.read_bytes() for file in files}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def write_raster(file, values, driver="GTiff", **options):
    """Bands × y × x, or y × x, through GDAL."""
    values = values.reshape(-1, *values.shape[-2:])
    layout = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 52e5)}
    if driver == "JP2OpenJPEG":
        options = {"REVERSIBLE": "YES", "QUALITY": 100} | options
    file.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(file, "w", driver, dtype=values.dtype, **layout, **place, **options) as out:
        out.write(values)
    return file


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]

"""Real servers, on loopback."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest
from support import free_port, wait_until

from noisepipe.readers.registry import formats


@contextmanager
def started(program, *arguments, env=None, **options):
    """Ends the process, and those that it started, at the end of the block."""
    command = [Path(sys.executable).with_name(program), *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen(command, env=os.environ | (env or {}), **quiet | options) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(started(*arguments, **options))


@pytest.fixture
def cluster(start):
    """(address, scheduler, workers)"""
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler = start("dask", "scheduler", "--port", port, *local)
    workers = [
        start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *local) for _ in "12"
    ]
    return address, scheduler, workers


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """Installs faulty_reader.py here, and for the processes that a test starts."""
    record = tmp_path / "site" / "faulty-1.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[noisepipe.readers]\nfaulty = faulty_reader:FORMAT\n")
    shutil.copy(Path(__file__).with_name("faulty_reader.py"), record.parent)
    monkeypatch.setenv("PYTHONPATH", str(record.parent), prepend=os.pathsep)
    monkeypatch.syspath_prepend(record.parent)
    formats.cache_clear()
    yield
    formats.cache_clear()


class Prefect:
    def __init__(self, port, home):
        self.port, self.running = port, ExitStack()
        self.env = {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api", "PREFECT_HOME": str(home)}

    def all(self, kind):
        return httpx.post(
            f"{self.env['PREFECT_API_URL']}/{kind}/filter", json={}, trust_env=False
        ).json()

    def events(self, name):
        url, wanted = f"{self.env['PREFECT_API_URL']}/events/filter", {"event": {"name": [name]}}
        return httpx.post(url, json={"filter": wanted}, trust_env=False).json()["events"]

    def is_up(self):
        with suppress(httpx.TransportError):
            return httpx.get(f"{self.env['PREFECT_API_URL']}/health", trust_env=False).is_success

    def start(self):
        quick = {
            "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "1",
            "PREFECT_SERVER_UI_ENABLED": "false",
        }
        where = ("--host", "127.0.0.1", "--port", self.port)
        self.running.enter_context(
            started("prefect", "server", "start", *where, env=self.env | quick)
        )
        wait_until(self.is_up)

    def stop(self):
        self.running.close()


@pytest.fixture(scope="module")
def prefect(tmp_path_factory):
    server = Prefect(free_port(), tmp_path_factory.mktemp("prefect"))
    with server.running:
        server.start()
        yield server

"""What it costs to hand out work: a Dask task, a Prefect task, and the coordinator's own share."""

import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, LocalCluster

import noisepipe
from benchmarks.harness import ENVIRONMENT, Figure, small_planes, write_files

_LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_FLOW = """
import sys, time
from noisepipe.workflow import measure_archive
from noisepipe.workflow.flows import _as_task
from noisepipe.planning.jobs import Batch, Job
from prefect import flow

def tasks(count):
    started = time.process_time()
    for _ in range(count):
        _as_task(lambda batch: [None], Batch(None, [Job(None, "a", "a", ())]))
    time.sleep(3)  # its events leave in the background
    print((time.process_time() - started) / count)

flow(tasks)(500)
"""


def figures(folder):
    ours, work = coordinator(folder, "files", small_planes(), 4000)
    for name, (own, workers), count in (
        ("a source", (ours, work), 4000),
        (
            "a member of a set",
            coordinator(folder, "set", small_planes(), 2000, r"(?P<t>\d+)\."),
            2000,
        ),
        ("a plane of a stack in parts", coordinator(folder, "stack", [stack()], 1), 6000),
    ):
        name = f"CPU for {name}, of 256²: the coordinator's, against the workers'"
        yield Figure(name, 1000 * own / count, 1000 * workers / count, "ms")
    batch = 1000 * work / 4000 * 256
    yield Figure(
        "CPU for a Dask task, against a batch of 256 such sources", dask_task(), batch, "ms"
    )
    for whose, cost in zip(("the flow's", "the server's"), prefect_task(folder), strict=True):
        yield Figure(f"CPU for a Prefect task, {whose}, against that batch", cost, batch, "ms")


def stack():
    return np.resize(small_planes(), (6000, 256, 256))


def used(process):
    return sum(sum(one.cpu_times()[:4]) for one in (process, *process.children(recursive=True)))


def coordinator(folder, name, arrays, count, sets=None):
    """Seconds of its own, and of its workers."""
    files, settings = write_files(folder / name, arrays, count), {"prefect": False, "sets": sets}
    noisepipe.run(
        write_files(folder / f"{name}-warm", small_planes(), 1), folder / "warm", **settings
    )
    own, everyone = time.process_time(), used(psutil.Process())
    noisepipe.run(files, folder / f"{name}-out", **settings)
    own = time.process_time() - own
    return own, used(psutil.Process()) - everyone - own


def dask_task(count=2000):
    """Milliseconds of the scheduler and the client together."""
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **_LOCAL) as cluster,
        Client(cluster) as client,
    ):
        started = time.process_time()
        client.gather([client.submit(len, "a", pure=False) for _ in range(count)])
        return 1000 * (time.process_time() - started) / count


def prefect_task(folder):
    """Milliseconds of the flow, and of the server."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    private = {"PREFECT_SERVER_ANALYTICS_ENABLED": "false", "DO_NOT_TRACK": "1"}
    env = (
        ENVIRONMENT
        | private
        | {"PREFECT_HOME": str(folder), "PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    )
    command = [Path(sys.executable).with_name("prefect"), "server", "start", "--host", "127.0.0.1"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([*command, "--port", str(port)], env=env, **quiet) as server:
        try:
            while server.poll() is None and not is_listening(port):
                time.sleep(1)
            before = used(server)
            flow = subprocess.check_output(
                [sys.executable, "-c", _FLOW], env=env, stderr=subprocess.DEVNULL
            )
            time.sleep(5)
            return 1000 * float(flow), 1000 * (used(server) - before) / 500
        finally:
            for process in (*server.children(recursive=True), server):
                process.kill()


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False

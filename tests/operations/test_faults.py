import json
import os
import resource
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr
from support import (
    ROOT,
    cli,
    cli_process,
    decoders,
    free_port,
    reprocess,
    rows,
    run,
    stored,
    wait_until,
    write_tiffs,
)

from noisepipe.common.errors import NoisepipeError
from noisepipe.store.drafts import new_draft
from noisepipe.store.workspace import Workspace

pytestmark = pytest.mark.usefixtures("plugin")

JOB_QUEUE = """
[cluster]
class = "dask_jobqueue.local.LocalCluster"
scale = 1
[cluster.options]
cores = 1
memory = "2GB"
nanny = false
worker_extra_args = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
scheduler_options = { host = "127.0.0.1", dashboard_address = "127.0.0.1:0" }
"""


def write_faults(folder, *faults):
    for i, fault in enumerate(faults):
        (folder / f"{i:02}-{fault}.fault").write_text(fault)


def committed(out):
    return list((out / "catalog").glob("rows-*"))


def test_a_dead_workers_draft_is_cleared_and_a_live_ones_kept(archive, out):
    code = "import sys; from noisepipe.store.drafts import *; "
    code += "new_draft(Workspace.for_writing(sys.argv[1])).make_folder()"
    subprocess.run([sys.executable, "-c", code, out], check=True)
    live = new_draft(Workspace.open(out))
    live.make_folder()
    run(archive, out)
    assert [draft.name for draft in out.glob("images/.drafts/*")] == [live.name]


def test_ctrl_c_stops_soon_and_keeps_what_was_committed(archive, out, start):
    write_faults(archive, "none", *["hang"] * 3)
    process = start("noisepipe", "run", archive, "--out", out, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: committed(out))
    workers = process.children()
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert not psutil.wait_procs(workers, timeout=30)[1]
    assert [row["sigma"] > 0 for row in rows(out)] == [True] * 3
    assert rows(out, "SELECT state, sources FROM runs") == [{"state": "stopped", "sources": 1}]


def test_each_fault_costs_its_own_source_alone(archive, out):
    faults = ("segfault", "none", "hang", "flaky", "vanish", "change", "corrupt", "imports")
    write_faults(archive, *faults)
    cli("run", archive, "--out", out, "--timeout", 5, code=1)
    query = """SELECT path, any_value(flags[1]) FILTER (status = 'failed') AS flag
        FROM noise GROUP BY 1 ORDER BY 1"""
    expected = ["crashed", None, "hung", None, "vanished", "changed", "unreadable", None]
    assert [row["flag"] for row in rows(out, query)] == expected
    assert len(list(out.glob("images/??/*.zarr"))) == 3

    assert "1 source processed" in cli("run", archive, "--out", out, code=1).stdout
    assert (archive / ".06-corrupt.fault.tries").read_text() == "x"
    cli("run", archive / "06-corrupt.fault", "--out", out, "--retry-failed", code=1)
    assert (archive / ".06-corrupt.fault.tries").read_text() == "xx"


@pytest.mark.parametrize(("fault", "flag"), [("segfault", "crashed"), ("hang", "hung")])
def test_a_member_that_ends_its_decoder_costs_only_its_own_rows(archive, out, fault, flag):
    (archive / "1.fault").write_text(f"{fault} 1")
    for name in ("2.fault", "3.fault"):
        (archive / name).write_text("none 1")
    sets = ("--sets", r"(?P<t>\d)\.fault", "--method", "robust", "--method", "temporal")
    cli("run", archive, "--out", out, *sets, "--timeout", 4, code=1)
    found = [(r["path"][0], r["status"], r["flags"][:1]) for r in rows(out) if not r["sigma"]]
    assert found == [("1", "failed", [flag])] * 2 + [("3", "skipped", ["no_frames"])]
    assert len(rows(out)) == 6


def test_a_wrong_entry_point_is_named_and_no_file_is_blamed(archive, out, tmp_path):
    points = tmp_path / "site" / "faulty-1.dist-info" / "entry_points.txt"
    points.write_text(points.read_text().replace("FORMAT", "read"))
    write_tiffs(archive, 1)
    assert "faulty_reader:read" in cli_process("run", archive, "--out", out, code=2).stderr
    told = cli_process("estimate", archive / "000.tif", code=1).stderr
    assert ("must name a Format" in told, "corrupt" in told) == (True, False)


def test_a_rerun_opens_no_source_that_is_done(archive, out):
    write_faults(archive, *["none"] * 40)
    cli("run", archive, "--out", out)
    assert "40 unchanged" in cli("run", archive, "--out", out).stdout
    assert [tries.read_text() for tries in archive.glob(".*.tries")] == ["x"] * 40


def test_a_local_worker_is_killed(archive, out, start):
    write_faults(archive, *["slow"] * 12)
    process = start("noisepipe", "run", archive, "--out", out, "--workers", 2)
    wait_until(lambda: committed(out))
    decoders(process)[0].kill()
    assert process.wait(120) == 0
    assert len(rows(out)) == 36


def test_a_cluster_survives_a_killed_worker_and_a_crashing_file(archive, out, start, cluster):
    address, _, workers = cluster
    write_faults(archive, *["slow"] * 20, "segfault")
    process = start("noisepipe", "run", archive, "--out", out, "--scheduler", address)
    wait_until(lambda: committed(out) and decoders(workers[0]))
    workers[0].kill()
    assert process.wait(120) == 1
    assert [row["status"] == "failed" for row in rows(out)] == [False] * 60 + [True]


def test_a_cluster_with_another_noisepipe_is_refused(archive, out, cluster, monkeypatch):
    write_tiffs(archive, 1)
    monkeypatch.setattr("noisepipe.execution.executors.__version__", "0.0")
    with pytest.raises(NoisepipeError, match=r"workers have noisepipe .* this run has 0\.0"):
        run(archive, out, workers=None, scheduler=cluster[0])
    assert rows(out) == []


def test_a_lost_scheduler_is_told(archive, out, start, cluster):
    address, scheduler, _ = cluster
    write_faults(archive, "none", "hang")
    process = start(
        "noisepipe",
        "run",
        archive,
        "--out",
        out,
        "--scheduler",
        address,
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_until(lambda: committed(out))
    scheduler.kill()
    message = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in message) == (1, False)
    assert "Dask cluster failed or was lost" in message
    assert len(rows(out)) == 3


def test_an_unreachable_scheduler_is_told(archive, out):
    address = f"tcp://127.0.0.1:{free_port()}"
    assert address in cli("run", archive, "--out", out, "--scheduler", address, code=2).stderr


def test_a_cluster_by_class_name(archive, out):
    write_tiffs(archive, 3)
    wanted = {  # its workers are daemons, under nannies
        "class": "distributed.LocalCluster",
        "options": {"n_workers": 1, "threads_per_worker": 1},
    }
    assert run(archive, out, workers=None, cluster=wanted).rows["ok"] == 3


def test_a_cluster_that_loses_all_its_workers_gets_new_ones(archive, out, start, tmp_path):
    write_faults(archive, *["slow"] * 12)
    (tmp_path / "a.toml").write_text(JOB_QUEUE)
    env = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s"}
    process = start(
        "noisepipe", "run", archive, "--out", out, "--config", tmp_path / "a.toml", env=env
    )
    wait_until(lambda: committed(out))
    (worker,) = (one for one in process.children(recursive=True) if "--nthreads" in one.cmdline())
    worker.kill()
    assert process.wait(120) == 0
    assert len(rows(out)) == 36


def test_overlapping_runs_double_nothing(archive, out, start):
    write_faults(archive, *["slow"] * 10)
    processes = [start("noisepipe", "run", archive, "--out", out, "--workers", 1) for _ in "12"]
    assert [process.wait(120) for process in processes] == [0, 0]
    assert len(rows(out)) == 30
    assert len(list(out.glob("images/*/*"))) == 10


def test_a_full_disk_stops_the_run_and_blames_no_source(archive, out):
    write_tiffs(archive / "small", 1)
    run(archive, out)
    write_tiffs(archive / "large", 1, (1024, 1024))
    done = cli_process(
        "run",
        archive,
        "--out",
        out,
        code=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000,) * 2),
    )
    assert f"the workspace {out} cannot be written" in done.stderr
    assert [row["status"] for row in rows(out)] == ["ok"]
    assert run(archive, out).rows["ok"] == 1


def test_a_workspace_that_cannot_be_written(archive, out):
    write_tiffs(archive, 1)
    run(archive, out)
    if os.geteuid():
        (out / "catalog").chmod(0o555)
    else:  # permissions do not bind root
        shutil.rmtree(out / "images")
        (out / "images").touch()
    assert "cannot be written" in cli("run", archive, "--out", out, code=2).stderr
    assert len(rows(out)) == 1


def test_reprocessing_a_moved_workspace_with_the_originals_gone(archive, out):
    write_tiffs(archive, 3)
    run(archive, out, labels={"site": "A"}, region=[0, 0, 90, 90])
    first = rows(out)
    shutil.rmtree(archive)
    out = out.rename(out.with_name("moved"))
    assert reprocess(out).sources == 0
    cli("reprocess", out, "--method", "percentile", "--where", "path < '002'")
    assert [row["labels"] for row in rows(out) if row["method"] == "percentile"] == [
        {"site": "A"}
    ] * 2
    assert reprocess(out, force=True, methods=["robust"]).sources == 3
    assert [r["sigma"] for r in rows(out) if r["method"] == "robust"] == [r["sigma"] for r in first]
    assert rows(out, "FROM history ORDER BY path") == first
    assert "nonsense" in cli("reprocess", out, "--where", "nonsense = 1", code=2).stderr


def test_a_newer_format_is_refused(archive, out):
    out.mkdir()
    (out / "noisepipe.json").write_text(json.dumps({"format": 999}))
    for command in (("query", out), ("run", archive, "--out", out)):
        assert "newer noisepipe" in cli(*command, code=2).stderr


@pytest.mark.parametrize("fixture", sorted((ROOT / "tests" / "fixtures").glob("workspace-v*")))
def test_every_released_workspace_opens_whole_and_grows(fixture, archive, out):
    shutil.copytree(fixture, out)
    expected = json.loads((out / "expected.json").read_text())
    for view, count in expected["rows"].items():
        assert len(rows(out, f"FROM {view}")) == count
    found = rows(out)
    assert [row["sigma"] for row in found] == expected["sigma"]
    assert {r["path"]: int(stored(out, r)["image"].sum()) for r in found if r["store"]} == expected[
        "sums"
    ]
    assert all("ni" in xr.open_zarr(out / r["maps_store"]) for r in found if r["maps_store"])
    assert reprocess(out, "store IS NOT NULL", methods=["percentile"]).failed == 0

    before = rows(out)
    write_tiffs(archive, 2)
    assert run(archive, out, sets=r"(?P<t>\d+)\.tif").rows["ok"] == 2
    assert [row for row in rows(out) if not row["image_set"]] == before
    cli("report", out)
    assert "percentile" in (out / "report.html").read_text()

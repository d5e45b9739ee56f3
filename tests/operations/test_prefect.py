"""Against a real Prefect server."""

import os
import subprocess
import sys
import time

import pytest
import tifffile
import yaml
from support import (
    ROOT,
    cli_process,
    flat,
    free_port,
    rows,
    run,
    wait_until,
    write_raster,
    write_tiffs,
)

from noisepipe.execution.executors import started_cluster
from noisepipe.planning.settings import load_settings


def backdate(folder):
    for file in folder.rglob("*"):
        os.utime(file, (time.time() - 7200,) * 2)


def flow_runs(prefect, out):
    return [one for one in prefect.all("flow_runs") if one["parameters"].get("out") == str(out)]


def python(prefect, *arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | prefect.env,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_configured_server_gets_the_run_its_tasks_and_its_summary(prefect, archive, out):
    write_tiffs(archive, 2)
    (archive / "<b>.tif").touch()
    cli_process("run", archive, "--out", out, env=prefect.env, code=1)
    (flow_run,) = prefect.all("flow_runs")
    assert (flow_run["state_type"], flow_run["name"].split()[0]) == ("FAILED", "workspace")
    assert "<b>.tif: the file is empty" in flow_run["state"]["message"]
    (summary,) = (a["data"] for a in prefect.all("artifacts") if a["key"] == "noisepipe-summary")
    assert "    3 sources processed" in summary
    tasks = wait_until(lambda: [t for t in prefect.all("task_runs") if t["state_type"] == "FAILED"])
    assert ("failed" in tasks[0]["state"]["message"], tasks[0]["run_count"]) == (True, 1)


def test_serve_takes_what_is_new_and_leaves_what_is_being_written(prefect, archive, out, start):
    write_tiffs(archive, 2)
    backdate(archive)
    tifffile.imwrite(archive / "growing.tif", flat())
    quick = prefect.env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    start(
        "noisepipe",
        "serve",
        archive,
        "--out",
        out,
        "--interval",
        "5s",
        "--settle",
        3600,
        "--name",
        "served",
        env=quick,
    )
    summaries = wait_until(lambda: [a for a in prefect.all("artifacts") if str(out) in a["data"]])
    assert "1 still being written" in summaries[0]["data"]
    assert len(rows(out)) == 2
    os.utime(archive / "growing.tif", (0, 0))
    wait_until(lambda: len(rows(out)) == 3)
    assert rows(out, "FROM history") == []


def test_a_corrupt_file_fails_every_flow_as_it_does_every_command(prefect, archive, tmp_path):
    (archive / "a.tif").write_text("nonsense")
    run(archive, out := tmp_path / "corrupt")
    cli_process("run", archive, "--out", out, env=prefect.env, code=1)
    assert [one["state_type"] for one in flow_runs(prefect, out)] == ["FAILED"]


def test_workspaces_of_one_name_get_a_deployment_each(prefect, archive, tmp_path, start):
    def served():
        found = (one for one in prefect.all("deployments") if one["name"].startswith("twin"))
        return {one["parameters"]["out"] for one in found if one["schedules"]}

    outs, yearly = [tmp_path / name / "twin" for name in "abc"], ("--cron", "0 0 1 1 *")
    for out in outs[:2]:
        start("noisepipe", "serve", archive, "--out", out, *yearly, env=prefect.env)
    assert wait_until(lambda: len(served()) == 2 and served()) == set(map(str, outs[:2]))
    told = cli_process(
        "serve", archive, "--out", outs[2], *yearly, "--name", "twin", env=prefect.env, code=2
    )
    assert "choose another --name" in told.stderr


def test_a_cluster_without_workers_stops_the_run_and_the_log_says_so(
    prefect, plugin, cluster, archive, tmp_path, start
):
    address, _, workers = cluster
    (archive / "a.fault").write_text("none")
    (archive / "b.fault").write_text("crawl 3000")
    flags = ("--out", out := tmp_path / "unmanned", "--scheduler", address, "--timeout", 5)
    flags += ("--chunk", 64)  # short reads, so that none seems to hang
    process = start("noisepipe", "run", archive, *flags, env=prefect.env, stderr=subprocess.PIPE)
    wait_until(lambda: list(out.glob("catalog/rows-*")))
    for worker in workers:
        worker.kill()
    told = process.communicate(timeout=60)[1].decode()
    assert ("has had no worker for 5 s" in told, "Traceback" in told) == (True, False), told
    (flow_run,) = flow_runs(prefect, out)
    assert (process.returncode, "no worker" in flow_run["state"]["message"]) == (1, True)
    assert any("has no workers: waiting" in one["message"] for one in prefect.all("logs"))
    assert len(rows(out)) == 3


def test_a_run_outlives_a_restart_of_the_server(prefect, archive, tmp_path, start, plugin):
    for i in range(16):
        (archive / f"{i}.fault").write_text("slow")
    out = tmp_path / "restarted"
    process = start("noisepipe", "run", archive, "--out", out, "--workers", 1, env=prefect.env)
    wait_until(lambda: list(out.glob("catalog/rows-*")))
    prefect.stop()
    wait_until(lambda: len(rows(out)) == 48)
    prefect.start()
    assert process.wait(200) == 0
    assert [one["state_type"] for one in flow_runs(prefect, out)] == ["COMPLETED"]


def test_the_example_flows(prefect, cluster, archive, tmp_path):
    for i in range(24):
        write_raster(archive / "scenes" / f"{i:02}.tif", flat(sigma=10 + 2 * (i >= 12), seed=i))
    (archive / "drop" / "confocal" / "user1").mkdir(parents=True)
    tifffile.imwrite(archive / "drop/confocal/user1/movie.tif", flat((5, 96, 128)))
    backdate(archive)
    scenes, drop = tmp_path / "scenes", tmp_path / "drop"
    run(archive / "scenes", scenes)  # as one that was stopped before it could announce its drift
    calls = (
        ("satellite_nightly", archive / "scenes", scenes),
        ("satellite_nightly", archive / "scenes", scenes),
        ("microscopy_drop_folder", archive / "drop", drop),
        ("cluster_reprocessing", scenes, cluster[0], "path = '00.tif'"),
    )
    python(
        prefect,
        "-c",
        ";".join(f"from flows.{f} import {f}; {f}{tuple(map(str, a))}" for f, *a in calls),
    )
    assert len(rows(scenes)) == 24 + 2
    assert {(row["instrument"], row["method"]) for row in rows(drop)} == {
        ("confocal", "robust"),
        ("confocal", "temporal"),
    }
    (event,) = wait_until(lambda: prefect.events("noisepipe.drift"))
    assert (event["payload"]["kind"], event["payload"]["source"][-6:]) == ("step", "12.tif")


def test_prefect_deploy_accepts_the_deployments(prefect):
    python(prefect, "-m", "prefect", "work-pool", "create", "noisepipe", "--type", "process")
    python(
        prefect,
        "-m",
        "prefect",
        "--no-prompt",
        "deploy",
        "--all",
        "--prefect-file",
        "deploy/prefect.yaml",
    )
    deployed = {found["name"]: found for found in prefect.all("deployments")}
    assert deployed["nightly"]["schedules"][0]["schedule"]["cron"] == "0 2 * * *"
    assert load_settings(**deployed["on-demand"]["parameters"]["settings"]).scheduler


@pytest.mark.parametrize(
    ("arguments", "server", "named"),
    [
        ((), False, "--cron or --interval"),
        (("--interval", "soon"), False, "soon"),
        (("--interval", "60"), False, "prefect server start"),
        (("--cron", "nightly"), True, "nightly"),
        (("--cron", "0 2 * * *"), True, "cannot be reached"),
    ],
)
def test_serve_says_what_is_wrong(archive, out, arguments, server, named):
    env = {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"} if server else {}
    assert named in cli_process("serve", archive, "--out", out, *arguments, code=2, env=env).stderr


def test_the_cluster_examples():
    slurm = load_settings(ROOT / "deploy" / "slurm.toml").cluster
    with started_cluster(slurm.model_copy(update={"scale": None})) as cluster:
        script = cluster.job_script()
    assert "#SBATCH --cpus-per-task=8" in script
    assert "--nthreads 8" in script
    assert load_settings(ROOT / "deploy" / "kubernetes.toml").cluster.scale == 16


def test_compose_publishes_ports_on_loopback_alone():
    services = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert [port.partition(":")[0] for port in ports] == ["127.0.0.1"] * 3

"""Large sources in parts: on two workers, on a cluster, and through kills."""

import os
import time
from collections import Counter
from contextlib import suppress

import mrcfile
import numpy as np
import psutil
import pytest
import tifffile
from distributed import Client
from support import (
    cli,
    decoders,
    exposed,
    flat,
    measured,
    ramp,
    results,
    rows,
    run,
    stored,
    stored_files,
    wait_until,
)

from noisepipe.measuring.attempt import process
from noisepipe.planning.request import run_request
from noisepipe.planning.settings import load_settings
from noisepipe.workflow import loop

pytestmark = pytest.mark.usefixtures("plugin")
NUMBERS = ("plane", "method", "status", "sigma", "a", "flags")


def numbers(found):
    return sorted([row[name] for name in NUMBERS] for row in found)


def reads(file):
    """Each as [frame, the worker's parent, the worker]."""
    return [line.split() for line in file.with_name(f".{file.name}.reads").read_text().splitlines()]


def saved(out):
    return list(out.glob("runs/parts/*/*.parquet"))


@pytest.fixture
def jobs(monkeypatch):
    """Those that the coordinator of this process hands out."""
    seen = []

    def finished(run, job, result, real=loop._Run._is_finished):
        seen.append(job)
        return real(run, job, result)

    monkeypatch.setattr(loop._Run, "_is_finished", finished)
    return seen


@pytest.mark.parametrize("store", [True, False])
def test_results_do_not_depend_on_the_split(archive, out, jobs, store):
    movie = flat((50, 2, 40, 48))
    with tifffile.TiffWriter(archive / "a.tif") as file:
        file.write(movie, metadata={"axes": "TCYX"}, photometric="minisblack")
        file.write(flat((30, 60, 50)), metadata={"axes": "ZYX"})
    settings = {"methods": ["robust", "temporal"], "every": 2}
    run(archive, out, chunk=48, store=store, **settings)
    assert sum(job.part is not None for job in jobs) > 3
    assert numbers(rows(out)) == numbers(measured(archive / "a.tif", **settings))
    assert len(rows(out, "SELECT DISTINCT attempt, run FROM noise")) == 1
    assert not list(out.glob("runs/parts/*"))
    if store:
        np.testing.assert_array_equal(stored(out, rows(out)[0])["image"], movie)


def test_a_format_of_one_piece_is_copied_once_and_then_spread(archive, out, jobs):
    movie = flat((100, 40, 48), dtype="int16")
    mrcfile.new(archive / "a.mrc.gz", movie, compression="gzip").close()
    run(archive, out, chunk=48)
    assert [job.from_store for job in jobs if not job.part] == [False, True, True]
    assert [job.from_store for job in jobs if job.part] == [True] * 3
    assert numbers(rows(out)) == numbers(measured(archive / "a.mrc.gz"))
    np.testing.assert_array_equal(stored(out, rows(out)[0])["image"], movie)


def test_a_sets_large_members_are_decoded_once(archive, out, tmp_path):
    for band in range(3):
        (archive / f"{band}.fault").write_text("none 1")
    command = ("run", archive, "--sets", r"(?P<c>\d)\.fault", "--workers", 2)
    cli(*command, "--out", out, "--chunk", 32)
    assert [len(reads(file)) for file in archive.glob("*.fault")] == [1] * 3
    cli(*command, "--out", tmp_path / "direct", "--no-store")
    assert numbers(rows(out)) == numbers(rows(tmp_path / "direct"))


def test_a_killed_movie_resumes_and_never_shows_half(archive, out, start):
    movie = archive / "movie.fault"
    movie.write_text("crawl 600")
    command = ("run", archive, "--out", out, "--chunk", 64, "--workers", 2)
    coordinator = start("noisepipe", *command)
    wait_until(lambda: len(saved(out)) >= 14)  # of 20
    workers = decoders(coordinator)
    coordinator.kill()
    wait_until(lambda: not any(map(is_alive, workers)))
    assert rows(out) == []
    assert not list(out.glob("images/??/*/zarr.json"))
    first = reads(movie)
    assert min(Counter(worker for *_, worker in first).values()) < 0.7 * len(first)

    cli(*command)
    assert len(reads(movie)) - len(first) < 0.4 * 600
    movie.with_name("calm").mkdir()
    expected = np.random.default_rng(list(b"movie.fault")).normal(100, 5, (600, 64, 64))
    np.testing.assert_array_equal(stored(out, rows(out)[0])["image"], expected)
    tifffile.imwrite(archive / "calm" / "a.tif", expected, metadata={"axes": "TYX"})
    assert numbers(rows(out)) == numbers(measured(archive / "calm" / "a.tif"))


def test_a_part_that_crashes_fails_its_source_and_leaves_nothing(archive, out):
    (archive / "bad.fault").write_text("late-segfault 120")
    (archive / "good.fault").write_text("none")
    cli("run", archive, "--out", out, "--chunk", 64, code=1)
    found = [(row["path"], "crashed" in row["flags"]) for row in rows(out)]
    assert found == [("bad.fault", True), *[("good.fault", False)] * 3]
    assert (len(list(out.glob("images/??/*"))), saved(out)) == (1, [])


def test_the_closing_job_does_what_the_parts_have_lost(archive, out, tmp_path):
    """As when an overlapping run has cleared them."""
    tifffile.imwrite(archive / "a.tif", flat((90, 40, 48)))

    def losing(run_batch, batch):
        context, (job,) = batch
        return [None if job.part and job.part.pieces[0][1].start else process(job, context)]

    loop.execute(run_request(archive, out, load_settings(chunk=48, workers=1)), losing)
    run(archive, tmp_path / "calm", chunk=48)
    assert results(out) == results(tmp_path / "calm")
    assert stored_files(out) == stored_files(tmp_path / "calm")


def test_a_cluster_shares_a_movie_and_a_huge_plane(archive, out, cluster):
    address = cluster[0]
    with Client(address) as client:
        client.wait_for_workers(2)
        movie = archive / "movie.fault"
        movie.write_text("crawl 600")
        cli("run", movie, "--out", out, "--scheduler", address, "--chunk", 64)
        shares = Counter(parent for _, parent, _ in reads(movie))
        assert len(shares) == 2
        assert min(shares.values()) > 0.3 * shares.total()

        plane = exposed(ramp((1100, 1200)))
        tifffile.imwrite(archive / "huge.tif", plane, tile=(128, 128))
        methods = ["percentile", "robust"]
        client.get_task_stream()
        run(archive / "huge.tif", out, workers=None, scheduler=address, chunk=128, methods=methods)
        tasks = [t for t in client.get_task_stream() if "run_on_cluster" not in str(t["key"])]
    shares = Counter(task["worker"] for task in tasks)
    assert any("overlap" in str(task["key"]) or "summarise" in str(task["key"]) for task in tasks)
    assert len(shares) == 2
    found = [row for row in rows(out) if row["path"] == "huge.tif"]
    whole = measured(archive / "huge.tif", methods=methods)
    assert [r["sigma"] for r in found] == pytest.approx([r["sigma"] for r in whole], 1e-4)
    np.testing.assert_array_equal(stored(out, found[0])["image"], plane)


def test_kills_end_in_the_same_catalog_and_store(archive, out, start, tmp_path):
    """`make soak` asks for thirty."""
    kills = int(os.environ.get("KILLS", 8))
    for name in "ab":
        (archive / f"{name}.fault").write_text("crawl 500")
    for t in range(100):
        (archive / f"frame_{t}.fault").write_text("crawl 1")
    settings = ("--sets", r"frame_(?P<t>\d+)", "--method", "robust", "--method", "temporal")
    settings += ("--chunk", 64, "--workers", 2)
    cli("run", archive, "--out", tmp_path / "calm", *settings)

    def progress():
        return sum(log.stat().st_size for log in archive.glob(".*.reads"))

    rng, coordinator = np.random.default_rng(0), None
    for victim in rng.permutation(np.resize(["coordinator", "worker", "worker"], kills)):
        before, workers = progress(), []
        while not (workers and progress() > before):
            if coordinator is None or coordinator.poll() is not None:
                again = ["--force"] if coordinator and coordinator.returncode == 0 else []
                coordinator = start("noisepipe", "run", archive, "--out", out, *settings, *again)
            time.sleep(0.02)
            with suppress(psutil.NoSuchProcess):
                workers = decoders(coordinator)
        time.sleep(rng.uniform(0, 0.5))
        with suppress(psutil.NoSuchProcess):
            (coordinator if victim == "coordinator" else workers[rng.integers(len(workers))]).kill()
        if victim == "coordinator":
            coordinator.wait()
            wait_until(lambda w=workers: not any(map(is_alive, w)))
            whole = (
                "SELECT count(*) AS n FROM noise WHERE status != 'failed' GROUP BY source, method"
            )
            assert {row["n"] for row in rows(out, whole)} <= {1, 500}
    coordinator.wait(300)
    cli("run", archive, "--out", out, *settings)
    assert results(out) == results(tmp_path / "calm")
    assert stored_files(out) == stored_files(tmp_path / "calm")


def is_alive(worker):
    with suppress(psutil.NoSuchProcess):
        return worker.status() != psutil.STATUS_ZOMBIE
    return False


def test_without_copies_a_large_member_is_decoded_once(archive, out, tmp_path):
    files = [archive / f"band_{name}.fault" for name in "abcdefg"]
    for file in files:
        file.write_text("large 1".ljust(1 << 22))
    options = {"sets": r"band_(?P<c>\w)", "store": False}
    run(archive, out, chunk=1024, **options)  # at this size, no member is kept in memory
    assert [len(reads(file)) for file in files] == [1] * len(files)
    run(archive, tmp_path / "held", **options)
    assert numbers(rows(out)) == numbers(rows(tmp_path / "held"))

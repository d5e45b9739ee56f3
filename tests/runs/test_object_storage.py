"""Sources and workspace on a moto server."""

import json
import logging
import shutil
import subprocess
import sys
import threading

import boto3
import numpy as np
import pytest
import s3fs
import tifffile
import xarray as xr
import zarr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from support import (
    cli,
    cli_process,
    flat,
    measured,
    reprocess,
    rows,
    run,
    write_raster,
    write_tiffs,
)
from werkzeug.serving import make_server

SECRET = "dummy-secret"


class Server:
    """moto, with a count of the bytes it serves, and faults on request."""

    def __init__(self):
        self.moto = DomainDispatcherApplication(create_backend_app)
        self.served = self.faults = 0
        self.broken = None  # the end of the key that cannot be fetched

    def __call__(self, environ, start_response):
        is_image = environ["REQUEST_METHOD"] == "GET" and environ["PATH_INFO"].endswith(".tif")
        if is_image and self.faults:
            self.faults -= 1
            start_response("503 Slow Down", [])
            return [b"<Error><Code>SlowDown</Code><Message>Slow down</Message></Error>"]
        if self.broken and environ["PATH_INFO"].endswith(self.broken):
            start_response("500 Internal Server Error", [])
            return [b""]
        body = b"".join(self.moto(environ, start_response))
        self.served += len(body) * is_image
        return [body]


@pytest.fixture(scope="module")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        application = Server()
        http = make_server("127.0.0.1", 0, application, threaded=True)
        threading.Thread(target=http.serve_forever, daemon=True).start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{http.server_port}")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")  # every listing has pages
        for bucket in ("data", "work"):
            boto3.client("s3").create_bucket(Bucket=bucket)
        yield application
        http.shutdown()


def upload(folder, prefix):
    s3fs.S3FileSystem().put(f"{folder}/", f"data/{prefix}/", recursive=True)


def test_sources_and_workspace(server, archive):
    write_tiffs(archive / "a b", 5)
    write_raster(archive / "geo.tif", flat(), tiled=True)
    write_raster(archive / "cube.img", flat(), "ENVI")
    zarr.create_array(archive / "array.zarr", data=flat())
    upload(archive, "all")
    done = cli_process(
        "run", f"s3://dummy-key:{SECRET}@data/all", "--out", "s3://work/one", "--verbose"
    )
    found = json.loads(cli("query", "s3://work/one", "--format", "json").stdout)
    assert [row["status"] for row in found] == ["ok"] * 8
    assert (found[0]["source"], found[0]["path"]) == ("s3://data/all/a b/000.tif", "a b/000.tif")
    assert SECRET not in json.dumps(found) + done.stdout + done.stderr
    np.testing.assert_array_equal(
        xr.open_zarr(f"s3://work/one/{found[0]['store']}")["image"], flat()
    )
    assert run("s3://data/all/**/*.tif", "s3://work/one").others["unchanged"] == 6

    s3fs.S3FileSystem().rm("data/all/geo.tif")
    cli("reprocess", "s3://work/one", "--method", "percentile", "--where", "path = 'geo.tif'")
    assert len(rows("s3://work/one")) == 9
    assert "does not exist" in cli("run", "s3://data/none", "--out", "s3://work/one", code=2).stderr


def test_parts_and_a_damaged_copy_in_a_bucket(server, archive):
    movie, files = flat((64, 40, 48)), s3fs.S3FileSystem(use_listings_cache=False)
    tifffile.imwrite(archive / "movie.tif", movie)
    assert run(archive, "s3://work/two", chunk=44).rows.total() == 64
    assert files.find("work/two/runs/parts") == []
    group = f"work/two/{rows('s3://work/two')[0]['store']}"
    files.rm_file(f"{group}/image/c.7.0.0")
    assert reprocess("s3://work/two", chunk=44, methods=["temporal"]).failed == 0
    np.testing.assert_array_equal(xr.open_zarr(f"s3://{group}")["image"], movie)


def test_containers_in_a_bucket(server, archive, out, tmp_path):
    write_raster(tmp_path / "product" / "B05.tif", flat())
    for kind in ("zip", "tar", "gztar"):
        shutil.make_archive(archive / "a", kind, tmp_path / "product")
    upload(archive, "packed")
    assert run("s3://data/packed", out).rows["ok"] == 3
    assert rows(out)[2]["source"] == "s3://data/packed/a.zip!/B05.tif"
    assert run("s3://data/packed", out).sources == 0


@pytest.mark.parametrize("geographic", [False, True])
def test_a_tiled_file_is_read_by_ranges(server, archive, geographic):
    image = flat((3072, 3072))
    if geographic:
        write_raster(archive / "a.tif", image, tiled=True)
    else:
        tifffile.imwrite(archive / "a.tif", image, tile=(256, 256))
    upload(archive, f"ranges{geographic}")
    server.served = 0
    (row,) = measured(f"s3://data/ranges{geographic}/a.tif", region=[0, 0, 700, 700], chunk=512)
    assert row["status"] == "ok"
    assert 0 < server.served < image.nbytes / 3


def test_passing_errors_are_retried(server, archive, out):
    write_tiffs(archive, 1)
    upload(archive, "flaky")
    server.faults = 3
    assert run("s3://data/flaky", out).rows["ok"] == 1
    assert server.faults == 0


def test_a_query_is_whole_or_it_fails(server, archive, monkeypatch):
    for name in "ab":
        write_tiffs(archive / name, 1)
        run(archive, "s3://work/three")
    monkeypatch.setattr(server, "broken", s3fs.S3FileSystem().find("work/three/catalog")[0][-20:])
    done = cli_process("query", "s3://work/three", code=1, env={"AWS_MAX_ATTEMPTS": "1"})
    assert (done.stdout, "cannot be read" in done.stderr, "damaged" in done.stderr) == (
        "",
        True,
        False,
    )


def test_settling_keys_with_two_slashes_and_ageing(server, archive, out):
    write_tiffs(archive, 3)
    client = boto3.client("s3")
    for file, key in zip(sorted(archive.iterdir()), ("a", "b//c", "/d//e/f"), strict=True):
        client.put_object(Bucket="data", Key=f"odd/{key}.tif", Body=file.read_bytes())
    assert run("s3://data/odd", out, settle=3600).others["waiting"] == 3
    assert run("s3://data/odd", out).rows == {"ok": 3}
    assert [row["path"] for row in rows(out)] == ["/d//e/f.tif", "a.tif", "b//c.tif"]
    client.copy_object(Bucket="data", Key="odd/z.tif", CopySource="data/odd/a.tif")
    for key in ("odd/a.tif", "odd/b//c.tif"):
        client.delete_object(Bucket="data", Key=key)
    summary = run("s3://data/odd", out)
    assert (summary.sources, summary.others["moved"], summary.others["missing"]) == (0, 1, 1)


def test_a_listing_of_over_a_thousand_keys(server, archive, out, monkeypatch):
    monkeypatch.delenv("MOTO_S3_DEFAULT_MAX_KEYS")
    bucket = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
    for i in range(1100):
        bucket.put_object("data", f"many/{i:04}.txt", b"")
    tifffile.imwrite(archive / "z.tif", flat())
    upload(archive, "many")
    summary = run("s3://data/many", out)
    assert (summary.sources, summary.others["passed_over"]) == (1, 1100)


def test_the_unfinished_copy_of_a_killed_run_is_cleared(server, archive):
    write_tiffs(archive, 1)
    run(archive, "s3://work/four")
    code = "from noisepipe.store.leases import *; Lease(Workspace.open('s3://work/four'), 'killed')"
    subprocess.run([sys.executable, "-c", code], check=True)
    files = s3fs.S3FileSystem(use_listings_cache=False)
    before = files.find("work/four/images")
    files.pipe(f"work/four/images/ab/a-{'0' * 20}.zarr/image/c.0.0", b"x")
    run(archive, "s3://work/four")
    assert (files.find("work/four/images"), files.find("work/four/runs/leases")) == (before, [])
    cli("prune", "s3://work/four", "--where", "true", "--yes")
    assert (files.find("work/four/images"), rows("s3://work/four")) == ([], [])

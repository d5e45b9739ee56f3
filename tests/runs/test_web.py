"""Sources on an HTTP server."""

import os
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
import tifffile
from support import cli, cli_process, flat, rows, run, write_raster, write_tiffs


class Handler(SimpleHTTPRequestHandler):
    """Python's own, which knows no ranges and no ETag. `?file=` overrules the path."""

    def translate_path(self, path):
        return super().translate_path(parse_qs(urlsplit(path).query).get("file", [path])[0])

    def copyfile(self, source, target):
        while block := source.read(2048):
            time.sleep(self.server.pause)
            target.write(block)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(archive):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=archive)) as server:
        server.pause, server.url = 0, f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_query_tells_sources_apart_and_a_signature_is_not_kept(web, archive, out):
    write_tiffs(archive, 2)
    urls = [f"{web.url}/get.tif?file=00{i}.tif&X-Amz-Signature=sesame" for i in (0, 1)]
    done = cli_process("run", *urls, "--out", out, "--verbose")
    assert [row["source"][-12:] for row in rows(out)] == ["file=000.tif", "file=001.tif"]
    assert run([url + "2" for url in urls], out).others["unchanged"] == 2
    assert "sesame" not in done.stdout + done.stderr + str(rows(out))
    assert not any(b"sesame" in file.read_bytes() for file in out.rglob("*.json"))


def test_a_folder_without_ranges_by_its_last_modified(web, archive, out):
    write_tiffs(archive / "a b" / "inner", 2)
    write_raster(archive / "a b" / "geo.tif", flat(), tiled=True)
    write_raster(archive / "a b" / "band.jp2", flat(), "JP2OpenJPEG")
    summary = run(f"{web.url}/a%20b/", out)
    assert (summary.failures, summary.rows) == ([], {"ok": 4})
    assert run(web.url, out).sources == 0
    tifffile.imwrite(file := archive / "a b/inner/000.tif", flat(sigma=20))
    os.utime(file, (1e9, 1e9))
    (archive / "a b/inner/001.tif").unlink()
    summary = run(web.url, out)
    assert (summary.sources, summary.others["missing"]) == (1, 1)
    assert max(row["sigma"] for row in rows(out)) == pytest.approx(20, rel=0.05)


def test_a_page_that_lists_nothing_fails(web, archive, out):
    Path(archive / "index.html").write_text("Welcome")
    assert "links to no file" in cli("run", web.url, "--out", out, code=1).stdout


def test_a_slow_download_is_no_hang_and_a_stall_passes(web, archive, out):
    write_tiffs(archive, 1)
    web.pause = 60
    run(f"{web.url}/000.tif", out, timeout=3)
    ((status, flags),) = ((row["status"], row["flags"]) for row in rows(out))
    assert (status, "transient" in flags, "hung" in flags) == ("failed", True, False)
    web.pause = 0.5  # 13 blocks
    assert run(f"{web.url}/000.tif", out, timeout=4).rows == {"ok": 1}

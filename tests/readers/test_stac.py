import json
import threading
from datetime import UTC, datetime
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import flat, reprocess, rows, run, write_raster

WHEN = datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)


def asset(name, micrometres, version):
    stated = {"href": f"./{name}.tif", "roles": ["data"], "gsd": 10}
    if version == "1.1.0":  # what all bands share may stand on the asset
        band = {"name": name, "eo:center_wavelength": micrometres, "raster:offset": -0.1}
        return stated | {"bands": [band], "nodata": 0, "raster:scale": 1e-4, "unit": "reflectance"}
    return stated | {
        "eo:bands": [{"name": name, "center_wavelength": micrometres}],
        "raster:bands": [{"nodata": 0, "scale": 1e-4, "offset": -0.1, "unit": "reflectance"}],
    }


def write_item(folder, version):
    for seed, name in enumerate(("red", "nir", "scl", "small")):
        write_raster(folder / f"{name}.tif", flat(seed=seed))
    item = {
        "type": "Feature",
        "stac_version": version,
        "id": folder.name,
        "geometry": None,
        "properties": {"datetime": WHEN.isoformat(), "platform": "sat-1"},
        "links": [],
        "assets": {
            "red": asset("red", 0.665, version),
            "nir": asset("nir", 0.842, version),
            "scl": {"href": "scl.tif", "roles": ["data"]},
            "small": {"href": "small.tif", "roles": ["thumbnail"]},
        },
    }
    (folder / "item.json").write_text(json.dumps(item))
    return item


def write_catalog(file, links, kind="Catalog"):
    stated = {"type": kind, "stac_version": "1.0.0", "id": file.stem, "description": "test"}
    extent = {"spatial": {"bbox": [[0, 0, 1, 1]]}, "temporal": {"interval": [[None, None]]}}
    stated |= {"license": "CC0-1.0", "extent": extent} if kind == "Collection" else {}
    file.write_text(json.dumps(stated | {"links": [{"rel": r, "href": h} for r, h in links]}))


@pytest.fixture
def catalog(archive):
    write_item(archive / "all" / "old", "1.0.0")
    write_item(archive / "new", "1.1.0")
    links = [("item", "old/item.json"), ("item", "../new/item.json"), ("child", "../catalog.json")]
    write_catalog(archive / "all" / "collection.json", links, "Collection")
    write_catalog(archive / "catalog.json", [("child", "./all/collection.json")])
    return archive / "catalog.json"


def assert_described(found, items):
    assert [row["channel"] for row in found] == ["nir", "red"] * items
    assert [row["wavelength"] for row in found] == [842, 665] * items
    keys = ("status", "instrument", "acquired_at", "nodata", "scale", "offset", "unit")
    stated = {tuple(row[key] for key in keys) for row in found}
    assert stated == {("ok", "sat-1", WHEN, 0, 1e-4, -0.1, "reflectance")}
    assert len({row["image_set"] for row in found} - {None}) == items


def test_a_catalog_of_both_versions(catalog, archive, out):
    run(catalog, out)
    assert_described(rows(out), 2)
    assert len(rows(out, "FROM passed_over")) == 4
    assert run(catalog, out).sources == 0
    reprocess(out, force=True)
    assert_described(rows(out), 2)

    item = archive / "new" / "item.json"
    item.write_text(item.read_text().replace("sat-1", "sat-2"))
    (archive / "all" / "old" / "item.json").unlink()
    summary = run(catalog, out)
    assert (summary.sources, summary.failed) == (3, 1)
    assert rows(out)[-1]["instrument"] == "sat-2"


def test_an_item_and_an_item_collection(archive, out, tmp_path):
    item = write_item(archive, "1.1.0")
    (archive / "found.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": [item]})
    )
    for name, workspace in (("item.json", out), ("found.json", tmp_path / "other")):
        run(archive / name, workspace)
        assert_described(rows(workspace), 1)


class Ranges(SimpleHTTPRequestHandler):
    def do_GET(self):
        if not (wanted := self.headers.get("Range")):
            return super().do_GET()
        with open(self.translate_path(self.path), "rb") as file:
            first, last = map(int, wanted.removeprefix("bytes=").split("-"))
            content = file.read()[first : last + 1]
        self.send_response(206)
        self.send_header("Content-Length", len(content))
        self.end_headers()
        return self.wfile.write(content)

    def log_message(self, *_):
        pass


def test_a_catalog_on_a_server(catalog, archive, out):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Ranges, directory=archive)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            run(f"http://127.0.0.1:{server.server_port}/catalog.json", out)
        finally:
            server.shutdown()
    assert_described(rows(out), 2)
    assert rows(out)[0]["path"] == "all/old/nir.tif"

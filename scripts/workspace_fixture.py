"""Write tests/fixtures/workspace-vN, once for each format version. Never change an old one."""

import json
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import noisepipe
from noisepipe.catalog.compact import compact
from noisepipe.planning.request import run_request
from noisepipe.planning.settings import load_settings
from noisepipe.store.workspace import FORMAT_VERSION, Workspace
from noisepipe.workflow.loop import execute

if __name__ == "__main__":
    out = Path(__file__).parent.parent / "tests" / "fixtures" / f"workspace-v{FORMAT_VERSION}"
    out.mkdir()
    pixels = noisepipe.add_noise(np.full((2, 64, 72), 100), 0, 25, seed=0).astype("uint8")
    with tempfile.TemporaryDirectory(prefix="archive-") as archive:

        def run(**settings):
            execute(run_request(archive, out, load_settings(chunk=48, **settings)))

        tifffile.imwrite(Path(archive, "stack.tif"), pixels, imagej=True, metadata={"axes": "TYX"})
        Path(archive, "empty.png").touch()
        Path(archive, "notes.txt").touch()
        run()
        run(labels={"site": "A"})
        compact(Workspace.open(out))
        run(methods=["ni-dct"], every=2, options={"ni-dct": {"maps": True}})
    with noisepipe.open_catalog(out) as catalog:
        views = ("noise", "history", "curves", "failures", "runs", "passed_over")
        expected = {
            "rows": {view: len(catalog.sql(f"FROM {view}")) for view in views},
            "sigma": catalog.sql("FROM noise ORDER BY path, plane, method")["sigma"].to_pylist(),
            "sums": {"stack.tif": int(pixels.sum())},
        }
    (out / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")

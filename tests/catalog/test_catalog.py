import csv
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pytest
from filling import fill, row
from support import ROOT, cli, rows

from noisepipe import open_catalog
from noisepipe.catalog import compact as compaction
from noisepipe.catalog.compact import compact, compact_if_due
from noisepipe.store.workspace import FORMAT_VERSION

KEYS = "SELECT source, plane, attempt FROM {} ORDER BY ALL"
HOSTILE = "=cmd|'\"<script>alert(1)</script>\x1b[31m[red]"


def keys(out, view):
    return [tuple(found.values()) for found in rows(out, KEYS.format(view))]


@pytest.mark.parametrize("seed", range(3))
def test_commits_compactions_and_crashes_in_any_order(out, seed, monkeypatch):
    rng, workspace, everything = np.random.default_rng(seed), fill(out), []
    one_liner = re.search(r"FROM read_parquet.*?;", (ROOT / "docs/catalog.md").read_text(), re.S)[0]
    for attempt in rng.permutation(10).tolist():
        source = rng.integers(3)
        planes = [row(source, plane=f"t={t}", attempt=attempt) for t in range(rng.integers(1, 4))]
        fill(out, planes)
        everything += [(r["source"], r["plane"], attempt) for r in planes]
        with monkeypatch.context() as patch:
            if rng.random() < 0.5:  # it dies with some of its inputs removed
                patch.setattr(
                    compaction,
                    "_remove",
                    lambda at, files: [(at / f.name).remove() for f in files[::2]],
                )
            if rng.random() < 0.6:
                compact(workspace, whole=rng.random() < 0.5)
        latest = {s: max(a for other, _, a in everything if other == s) for s, _, _ in everything}
        current = sorted(key for key in everything if key[2] == latest[key[0]])
        assert keys(out, "noise") == current
        assert keys(out, "history") == sorted(set(everything) - set(current))
    plain = one_liner.replace("noise/catalog", f"{out}/catalog").rstrip(";")
    assert duckdb.sql(KEYS.format(f"({plain})")).fetchall() == current


def test_compactions_commits_and_queries_at_once(out):
    workspace = fill(out, *([row(i)] for i in range(10)))

    def work(thread):
        for i in range(5):
            fill(out, [row(f"{thread}-{i}")])
            compact(workspace)
            found = keys(out, "noise")
            assert len(set(found)) == len(found) > 10 + i

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert (len(keys(out, "noise")), keys(out, "history")) == (25, [])


def test_compaction_is_automatic_and_a_command(out):
    compact_if_due(fill(out, *([row(i)] for i in range(40))))
    fill(out, [row(0)])
    assert "2 files before" in cli("compact", out).stdout
    assert (len(keys(out, "noise")), len(keys(out, "history"))) == (40, 1)


@pytest.mark.parametrize(
    "sql", ["DELETE FROM noise", "DROP VIEW noise", "SELECT 1; COPY noise TO '{}/x'"]
)
def test_a_query_cannot_change_anything(out, sql):
    fill(out, [row(1)])
    with open_catalog(out) as catalog:
        with pytest.raises(ValueError, match="one SELECT"):
            catalog.sql(sql.format(out))
        assert len(catalog.pandas("FROM noise")) == len(catalog.lookup("/1")) == 1
        assert catalog.lookup("1", "pca") == []


def test_filters_views_and_wrong_sql(out):
    curve = {"curve_level": [1, 2], "curve_sigma": [3, 4], "curve_count": [5, 6]}
    fill(out, [row(1, **curve), row(2, day=9, status="failed"), row(3, day=9, flags=["textured"])])
    found = cli("query", out, "--since", "2024-01-05", "--flag", "textured", "--format", "json")
    assert [r["path"] for r in json.loads(found.stdout)] == ["3"]
    assert [r["sigma"] for r in rows(out, "FROM curves")] == [3, 4]
    assert "/2" in cli("query", out, "failures").stdout
    message = cli("query", out, "SELECT sgima FROM noise", code=2).stderr
    assert "Binder Error" in message
    assert "sigma_error" in message


def test_users_text_stays_text(out):
    fill(out, [row(HOSTILE, instrument=HOSTILE, status="failed", message=HOSTILE)])
    table = cli("query", out, "--instrument", HOSTILE).stdout
    assert ("\x1b" in table, "[red]" in table) == (False, True)
    (cells,) = csv.DictReader(cli("query", out, "--format", "csv").stdout.splitlines())
    assert cells["path"].startswith("'=cmd")
    cli("report", out)
    page = (out / "report.html").read_text()
    assert ("<script" in page, "&lt;script&gt;" in page) == (False, True)


@pytest.mark.parametrize("damage", [lambda b: b[:-20], lambda b: b[:4] + bytes(400) + b[404:]])
def test_a_damaged_file_is_named_and_the_others_stay_usable(out, damage):
    fill(out, [row(1)])
    (bad,) = (out / "catalog").iterdir()
    bad.write_bytes(damage(bad.read_bytes()))
    fill(out, [row(2)])
    done = cli("query", out, "--format", "json")
    assert (bad.name in done.stderr, len(json.loads(done.stdout))) == (True, 1)
    cli("compact", out)
    assert bad.exists()


def test_no_workspace_and_an_empty_one(out):
    assert "not a noisepipe workspace" in cli("query", out, code=2).stderr
    shutil.rmtree(fill(out).catalog.url)
    for command in ("drift", "report"):
        assert "empty" in cli(command, out).stderr


def test_query_imports_nothing_heavy(out):
    fill(out, [row(1)])
    command = [sys.executable, "-X", "importtime", "-m", "noisepipe", "query", out]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert {"prefect", "dask", "numba", "duckdb"} & set(loaded) == {"duckdb"}


def test_released_files_read_as_null_alone_mixed_and_compacted(out):
    shutil.copytree(ROOT / "tests" / "fixtures" / "workspace-v1", out)
    query = "SELECT source, plane, method, attempt, sigma, sigma_low FROM {} ORDER BY ALL"
    noise, history = (rows(out, query.format(view)) for view in ("noise", "history"))
    assert {found["sigma_low"] for found in noise + history} == {None}
    assert json.loads((out / "noisepipe.json").read_text()) == {"format": 1}

    workspace = fill(out, [row("a-new", attempt=1, sigma=2, sigma_low=1.5)])
    assert json.loads((out / "noisepipe.json").read_text()) == {"format": FORMAT_VERSION}
    with pytest.raises(ValueError, match="Could not convert"):  # which looks for damaged files
        rows(out, "SELECT path::INT FROM noise")
    for whole in (None, False, True):
        if whole is not None:
            compact(workspace, whole)
        new, *old = rows(out, query.format("noise"))
        assert (new["sigma_low"], old, rows(out, query.format("history"))) == (1.5, noise, history)


def test_released_files_are_not_taken_for_the_damaged_or_foreign_one(out, caplog):
    shutil.copytree(ROOT / "tests" / "fixtures" / "workspace-v1", out)
    expected, foreign = keys(out, "noise"), out / "catalog" / "rows-foreign.parquet"
    duckdb.execute(f"COPY (SELECT 'x' AS source) TO '{foreign}'")
    assert keys(out, "noise") == expected
    assert [foreign.name in record.getMessage() for record in caplog.records] == [True]
    cli("compact", out)
    assert foreign.exists()
    assert json.loads((out / "noisepipe.json").read_text()) == {"format": FORMAT_VERSION}

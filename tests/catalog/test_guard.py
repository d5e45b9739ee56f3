"""Users' SQL only reads."""

import duckdb
import pytest
from support import reprocess, rows, run, write_tiffs

from noisepipe.common.errors import UsageError
from noisepipe.store.workspace import Workspace
from noisepipe.upkeep.prune import Choice, plan_of

WRITING = [
    "FROM enable_profiling(save_location = 'victim', format = 'json')",
    "FROM enable_logging(storage = 'file', storage_path = 'logs')",
    "WITH a AS (FROM system.main.\"Enable_Logging\"(storage_path = 'logs')) SELECT 1 FROM a",
    "FROM query('FROM enable_logging(storage_path = ''logs'')')",
    "FROM json_execute_serialized_sql(json_serialize_sql('FROM enable_logging()'))",
    "SELECT 1 FROM range(1), LATERAL (FROM checkpoint())",
    "COPY noise TO 'victim'",
    "SELECT 1; COPY noise TO 'victim'",
    "CALL enable_logging(storage_path = 'logs')",
    "PRAGMA profiling_output = 'victim'",
    "ATTACH 'new.db'",
    "LOAD json",
]


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    write_tiffs(folder / "archive", 1)
    run(folder / "archive", folder / "noise")
    return folder / "noise"


@pytest.mark.parametrize("query", WRITING)
def test_nothing_is_written(noise, tmp_path, monkeypatch, query):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "victim").write_text("mine")
    where = f"EXISTS ({query})"
    for attempt in (
        lambda: rows(noise, query),
        lambda: reprocess(noise, where),
        lambda: plan_of(Workspace.open(noise), Choice(True, False, where)),
    ):
        with pytest.raises(UsageError):
            attempt()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("victim", "mine")]


def test_no_extension_comes_of_itself(noise):
    query = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
    assert rows(noise, query) == [{"value": "false"}] * 2


def test_joins_with_the_users_files(noise, tmp_path):
    csv, parquet = tmp_path / "mine.csv", tmp_path / "mine.parquet"
    csv.write_text("path,site\n000.tif,A\n")
    duckdb.sql(f"COPY (FROM '{csv}') TO '{parquet}'")
    for table in (f"'{csv}'", f"read_csv('{csv}')", f"'{parquet}'", f"read_parquet('{parquet}')"):
        assert rows(noise, f"SELECT site FROM noise JOIN {table} USING (path)") == [{"site": "A"}]
    assert reprocess(noise, f"path IN (SELECT path FROM '{csv}')").others["unchanged"] == 1

"""`noise` on a compacted catalog of ten million rows, against DuckDB on the one file."""

import sys

import duckdb

from benchmarks.harness import NOISEPIPE, Figure, best_times, command_cost
from noisepipe import open_catalog
from noisepipe.catalog.schema import COLUMNS
from noisepipe.store.workspace import Workspace

ROWS, FILES = 10_000_000, 4
VALUES = {
    "source": "'/archive/' || (i // 4000) || '/scene-' || (i // 4) || '.tif'",
    "path": "'scene-' || (i // 4) || '.tif'",
    "plane": "'c=' || i % 4",
    "method": "'robust'",
    "status": "'ok'",
    "flags": "[]",
    "instrument": "'camera ' || i // 4 % 50",
    "attempt": "i // 4",
    **dict.fromkeys(("a", "b", "sigma", "level"), "hash(i) % 100000 / 1000"),
    **dict.fromkeys(("curve_level", "curve_sigma", "curve_count"), "[i % 7, 9, 10]"),
}
QUERIES = {
    "an aggregate by instrument": "SELECT instrument, avg(sigma), count(*) FROM {} GROUP BY 1",
    "a look-up by source": "FROM {} WHERE source = '/archive/1250/scene-1250001.tif'",
}


def figures(folder):
    Workspace.for_writing(folder)
    columns = ", ".join(f'({VALUES.get(c.name, "NULL")})::{c.type} AS "{c.name}"' for c in COLUMNS)
    for k in range(FILES):
        rows = f"SELECT {columns} FROM range({k * ROWS // FILES}, {(k + 1) * ROWS // FILES}) t(i)"
        duckdb.execute(f"COPY ({rows}) TO '{folder}/catalog/rows-{k}.parquet'")
    command_cost(*NOISEPIPE, "compact", folder)
    (file,) = (folder / "catalog").glob("*.parquet")
    with open_catalog(folder) as catalog:
        for name, query in QUERIES.items():
            ours, bare = query.format("noise"), query.format(f"'{file}'")
            times = best_times(
                lambda q=ours: catalog.sql(q), lambda q=bare: duckdb.sql(q).to_arrow_table()
            )
            yield Figure(f"{name} on 10⁷ rows, against bare DuckDB", *times, "ms", at_most=5)
            cost = command_cost(sys.executable, "-m", "noisepipe", "query", folder, ours)
            yield Figure(
                "its memory as a command, against the limit", cost.megabytes, 2000, "MB", 1
            )

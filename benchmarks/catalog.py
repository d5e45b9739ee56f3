"""Queries on large compacted catalogs, against DuckDB on their one file."""

import sys
from functools import partial

import duckdb
import numpy as np

from benchmarks.harness import NOISEPIPE, Figure, best_costs, best_times, command_cost
from benchmarks.pooling import measured
from noisepipe import open_catalog
from noisepipe.catalog.arrow import as_table
from noisepipe.catalog.schema import COLUMNS
from noisepipe.store.workspace import Workspace
from simulator.series import Camera, mixed_scenes

ROWS, FILES, POOLED_ROWS = 10_000_000, 4, 1_000_000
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
    yield from _pooled(folder / "pooled")
    yield from _plain(folder / "plain")


def _pooled(folder):
    """Real rows of one camera, dealt out at random to 50 instruments of four channels."""
    rng = np.random.default_rng(0)
    drawn = measured(Camera().expose(rng, light) for light in mixed_scenes(rng, 2000))
    real = as_table(drawn).append_column("number", [range(len(drawn))])  # noqa: F841  # for DuckDB
    replaced = {name: VALUES[name] for name in ("source", "path", "plane", "instrument", "attempt")}
    replaced |= {"channel": "'band ' || i % 4", "acquired_at": "to_timestamp(1e9 + 60 * i)"}
    rows = f"""SELECT real.* EXCLUDE number
        REPLACE ({", ".join(f"{sql} AS {name}" for name, sql in replaced.items())})
        FROM range({POOLED_ROWS}) t(i) JOIN real ON number = hash(i) % {len(drawn)} ORDER BY i"""
    Workspace.for_writing(folder)
    duckdb.execute(f"COPY ({rows}) TO '{folder}/catalog/rows-0.parquet'")
    command_cost(*NOISEPIPE, "compact", folder)
    (file,) = (folder / "catalog").glob("*.parquet")
    bare = f"""SELECT instrument, channel, gain, iso, method, avg(a), avg(b), avg(sigma), count(*)
        FROM '{file}' GROUP BY ALL"""
    commands = (
        [sys.executable, "-c", f"import duckdb; print(duckdb.sql({bare!r}).fetchall())"],
        [*NOISEPIPE, "query", folder, "profiles"],
        [*NOISEPIPE, "drift", folder],
    )
    baseline, *ours = best_costs(*(partial(command_cost, *command) for command in commands))
    for name, cost in zip(("profiles", "drift"), ours, strict=True):
        name = f"`{name}` on 10⁶ rows, against a command that only averages them in DuckDB"
        yield Figure(name, cost.seconds, baseline.seconds, "s", at_most=10)


def _plain(folder):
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

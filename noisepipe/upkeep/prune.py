"""`noisepipe prune`. Sources are forgotten first and copies deleted after, so that a kill leaves no row
without its copy, and the same command then does the rest."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from noisepipe.catalog.amend import Amendment, amend
from noisepipe.catalog.database import Database
from noisepipe.catalog.files import parquet_files
from noisepipe.catalog.guard import check_reads_only
from noisepipe.catalog.schema import Row
from noisepipe.common.errors import NoisepipeError, UsageError
from noisepipe.common.location import Location
from noisepipe.planning.identity import is_gone
from noisepipe.store.groups import each_group, remove_group, size_of
from noisepipe.store.leases import running
from noisepipe.store.workspace import Workspace

_NAMES = "SELECT source, unnest([store, maps_store]) AS name, missing_since FROM {}"
# Each group on disk, whose it was, and whether a row that stays names it
_GROUPS = f"""
WITH now AS (
    SELECT name, any_value(source) AS source, bool_and(source IN (FROM _leaving)) AS is_free
    FROM ({_NAMES.format("noise")}) GROUP BY name
), earlier AS (
    SELECT name, max(source) AS source FROM ({_NAMES.format("history")}) GROUP BY name
), sources AS (
    SELECT source, count(missing_since) > 0 AS is_missing, count(store) > 0 AS has_copy
    FROM noise GROUP BY source
)
SELECT name, coalesce(now.source, earlier.source) AS owner, owner IN (FROM _chosen) AS is_chosen,
       owner IN (FROM _leaving) AS is_leaving, sources.source IS NULL AS is_forgotten,
       coalesce(is_missing AND (owner IN (FROM _leaving) OR NOT has_copy), false) AS is_last
FROM _groups LEFT JOIN now USING (name) LEFT JOIN earlier USING (name)
LEFT JOIN sources ON sources.source = coalesce(now.source, earlier.source)
WHERE coalesce(is_free, true) ORDER BY owner, name"""


class Choice(NamedTuple):
    missing: bool
    old_copies: bool
    where: str | None  # narrows the other two; alone, it chooses the sources to forget


class Doomed(NamedTuple):
    name: str
    owner: str | None  # None for one that no row has ever named
    size: int
    is_last: bool  # its source is missing, and has no other


class Plan(NamedTuple):
    forgotten: list[Amendment]
    groups: list[Doomed]
    spared: int  # groups that no row names, but that a running run may be about to commit


def plan_of(workspace: Workspace, choice: Choice) -> Plan:
    """The store is listed before the runs, and they before the catalog: whatever was listed is then
    committed, or is of a run that is seen."""
    names = list(each_group(workspace))
    is_busy = bool(running(workspace))
    leaving, groups = _looked_up(workspace, choice, names)
    unnamed = [group for group in groups if group["owner"] is None]
    wanted = [group for group in groups if group["owner"] is not None and _is_wanted(group, choice)]
    may_clear = choice.old_copies and not choice.where
    wanted += unnamed if may_clear and not is_busy else []
    doomed = [
        Doomed(g["name"], g["owner"], size_of(workspace.root / g["name"]), g["is_last"])
        for g in wanted
    ]
    return Plan(leaving, doomed, len(unnamed) * (may_clear and is_busy))


def _is_wanted(group: Row, choice: Choice) -> bool:
    if group["is_leaving"] or (choice.where and not group["is_chosen"]):
        return bool(group["is_leaving"])
    return choice.old_copies or (choice.missing and group["is_forgotten"])


def _looked_up(
    workspace: Workspace, choice: Choice, names: list[str]
) -> tuple[list[Amendment], list[Row]]:
    def look_up(connection: Any) -> tuple[list[Amendment], list[Row]]:
        query = f"SELECT DISTINCT source FROM noise WHERE {choice.where or 'false'}\n"
        check_reads_only(connection, query)
        connection.register("_chosen", connection.sql(query).to_arrow_table())
        tests = ["source IN (FROM _chosen)"] * bool(choice.where)
        tests += ["missing_since IS NOT NULL"] if choice.missing else ["false"] * choice.old_copies
        found = connection.sql(
            f"""SELECT source, max(attempt) FROM noise WHERE source IN (
                SELECT source FROM noise WHERE {" AND ".join(tests) or "false"})
            GROUP BY 1 ORDER BY 1"""
        ).fetchall()
        leaving = [
            Amendment(source, known, is_removed=True)
            for source, known in found
            if not (choice.missing and _is_back(source))
        ]
        sources = pa.array([one.source for one in leaving], pa.string())
        connection.register("_leaving", pa.table({"source": sources}))
        connection.register("_groups", pa.table({"name": pa.array(names, pa.string())}))
        return leaving, connection.sql(_GROUPS).to_arrow_table().to_pylist()

    with closing(Database(workspace)) as database:
        try:
            found = database.read(look_up, choice.where or "")
        except duckdb.Error as error:
            raise UsageError(
                f"{'--where' if choice.where else workspace.catalog}: {error}"
            ) from None
        if database.damaged:
            raise NoisepipeError(
                "nothing is pruned while a catalog file is damaged: it may name copies"
            )
        return found


def _is_back(source: str) -> bool:
    place = Location(source)
    return place.is_local and not is_gone(place)


def carry_out(workspace: Workspace, plan: Plan) -> Iterator[Doomed]:
    """Yields each group as it is deleted. A run may have come to use one since the plan was made."""
    with workspace.writing():
        workspace.migrate()
    amend(workspace, plan.forgotten)
    seen: object = None
    with closing(Database(workspace)) as database:
        for group in plan.groups:
            if group.owner is None and running(workspace):
                continue
            if seen != (seen := parquet_files(workspace.catalog)):
                in_use = database.read(lambda connection: _in_use(connection, plan))
            if group.name not in in_use:
                with workspace.writing():
                    remove_group(workspace.root / group.name)
                yield group


def _in_use(connection: Any, plan: Plan) -> set[str]:
    query = f"SELECT name FROM ({_NAMES.format('noise')}) WHERE name IN (SELECT unnest(?::TEXT[]))"
    names = [group.name for group in plan.groups]
    return {name for (name,) in connection.execute(query, [names]).fetchall()}

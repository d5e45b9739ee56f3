"""`noisepipe.open_catalog`: questions to a workspace's catalog."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, Self

import duckdb

from noisepipe.catalog.database import Database
from noisepipe.catalog.guard import check_reads_only
from noisepipe.catalog.profiles import profile_table
from noisepipe.catalog.schema import COLUMNS, VIEWS, Row
from noisepipe.common.errors import UsageError
from noisepipe.common.location import Location
from noisepipe.common.text import storable
from noisepipe.pooling.course import Course, course_of
from noisepipe.pooling.groups import GROUPING
from noisepipe.pooling.series import each_series
from noisepipe.store.workspace import Workspace

Condition = tuple[str, list[Any]]  # SQL, and its parameters


def condition(
    source: str | None = None,
    flag: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    **equal: str | None,
) -> Condition:
    """For the rows that pass the filters that are not None."""
    tests: dict[str, Any] = {f"{column} = ?": value for column, value in equal.items()}
    tests |= {"list_contains(flags, ?)": flag, "acquired_at >= ?": since, "acquired_at < ?": until}
    conditions = [test for test, value in tests.items() if value is not None]
    parameters = [value for value in tests.values() if value is not None]
    if source is not None:
        names = [str(Location.of(source)), storable(source)]
        is_absolute = os.path.isabs(source) or "://" in source  # then one column will do
        conditions.append("source = ?" if is_absolute else "(source = ? OR path = ?)")
        parameters += names[: 1 if is_absolute else 2]
    return " AND ".join(conditions) or "true", parameters


def noise_query(where: Condition, columns: str = "*") -> Condition:
    order = "source, series, t, z, c, length(plane), plane, method"
    return f"SELECT {columns} FROM noise WHERE {where[0]} ORDER BY {order}", where[1]


class Catalog:
    """Every query sees all rows committed so far, and none can change the catalog."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._database = Database(Workspace.open(folder))

    def sql(self, query: str, parameters: Sequence[Any] = ()) -> Any:
        """One SELECT statement's result, as a pyarrow Table. Each `?` takes one parameter."""
        values = [os.fspath(v) if isinstance(v, os.PathLike) else v for v in parameters]

        def run(connection: Any) -> Any:
            check_reads_only(connection, query)
            return connection.sql(query, params=values).to_arrow_table()

        try:
            return self._database.read(run, query)
        except duckdb.Error as error:
            names = ", ".join(column.name for column in COLUMNS)
            raise UsageError(
                f"{error}\n\nViews: {', '.join(VIEWS)}.\nColumns of noise: {names}."
            ) from None

    def pandas(self, query: str, parameters: Sequence[Any] = ()) -> Any:
        """The same, as a DataFrame."""
        return self.sql(query, parameters).to_pandas(maps_as_pydicts="strict")

    def lookup(self, source: str | os.PathLike[str], method: str | None = None) -> list[Row]:
        """A source's current rows, by its path or URL, or by its `path` column. `stabilize`
        takes each as it is."""
        found = self.sql(*noise_query(condition(os.fspath(source), method=method)))
        return found.to_pylist(maps_as_pydicts="strict")

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_catalog(folder: str | os.PathLike[str]) -> Catalog:
    """The catalog of the workspace that `noisepipe run --out` wrote."""
    return Catalog(folder)


def courses(
    catalog: Catalog, where: str = "true", parameters: Sequence[Any] = ()
) -> Iterator[Course]:
    """Each group's, from the rows of `noise` for which `where` holds."""
    read = catalog._database.read
    return map(course_of, read(lambda connection: each_series(connection, where, parameters)))


def chosen_profiles(catalog: Catalog, rows: Condition, source: str | None, kept: Condition) -> Any:
    """Those made of these `rows` alone, of the groups that `source` is in, for which `kept` holds."""
    where, parameters = rows
    if source is not None:
        own, names = condition(source)
        where += f" AND {GROUPING} IN (SELECT {GROUPING} FROM noise WHERE {own})"
        parameters = parameters + names

    def run(connection: Any) -> Any:
        table = connection.from_arrow(profile_table(connection, where, parameters))
        table.create_view("_chosen")
        return connection.sql(f"FROM _chosen WHERE {kept[0]}", params=kept[1]).to_arrow_table()

    return catalog._database.read(run)


def damaged_files(catalog: Catalog) -> list[str]:
    """Those that its queries so far have had to leave out."""
    return sorted(map(str, catalog._database.damaged))

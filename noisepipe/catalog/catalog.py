"""`noisepipe.open_catalog`: questions to a workspace's catalog."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Self

import duckdb

from noisepipe.catalog.database import Database
from noisepipe.catalog.schema import COLUMNS
from noisepipe.errors import UsageError
from noisepipe.workspace import Workspace

_READING = (duckdb.StatementType.SELECT,)


class Catalog:
    """Every query sees all rows committed so far, and none can change the catalog."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._database = Database(Workspace.open(folder))

    def sql(self, query: str, parameters: Sequence[Any] = ()) -> Any:
        """One SELECT statement's result, as a pyarrow Table. Each `?` takes one parameter."""

        def run(connection: Any) -> Any:
            statements = connection.extract_statements(query)
            if len(statements) != 1 or statements[0].type not in _READING:
                raise UsageError("a query is one SELECT statement: it cannot change the catalog")
            return connection.sql(query, params=list(parameters)).to_arrow_table()

        try:
            return self._database.read(run, runs="runs" in query.lower())
        except duckdb.Error as error:
            names = ", ".join(column.name for column in COLUMNS)
            raise UsageError(
                f"{error}\n\nViews: noise, history, curves, failures, runs.\n"
                f"Columns of noise: {names}."
            ) from None

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_catalog(folder: str | os.PathLike[str]) -> Catalog:
    """The catalog of the workspace that `noisepipe run --out` wrote."""
    return Catalog(folder)

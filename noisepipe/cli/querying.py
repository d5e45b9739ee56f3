"""The commands that read the catalog."""

import sys
from typing import Annotated, Any

import typer

from noisepipe.cli.app import Folder, app
from noisepipe.cli.output import Format, Style, print_rows

_OVERVIEW = "path, plane, channel, method, status, level, sigma, a, b, flags"


@app.command()
def query(
    folder: Folder,
    sql: Annotated[str | None, typer.Argument(metavar="[SQL]", help="One SELECT.")] = None,
    style: Format = Style.table,
) -> None:
    """Query a workspace's catalog with DuckDB."""
    from noisepipe import open_catalog

    with open_catalog(folder) as catalog:
        columns = _OVERVIEW if style is Style.table else "*"
        order = "source, series, t, z, c, length(plane), plane, method"
        table = catalog.sql(sql or f"SELECT {columns} FROM noise ORDER BY {order}")
        print_table(table, style)
        if not catalog.sql("SELECT 1 FROM noise LIMIT 1").num_rows:
            print("The catalog is empty: `noisepipe run` fills it.", file=sys.stderr)


def print_table(table: Any, style: Style) -> None:
    batches = table.to_batches(10_000)
    rows = (row for batch in batches for row in batch.to_pylist(maps_as_pydicts="strict"))
    print_rows(rows, table.column_names, style)

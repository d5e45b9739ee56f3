"""The commands that read the catalog."""

import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from noisepipe.catalog.schema import VIEWS
from noisepipe.cli.app import Folder, app
from noisepipe.cli.output import Format, Style, print_rows
from noisepipe.common.errors import UsageError
from noisepipe.common.text import counted, printable

_OVERVIEW = "path, plane, channel, method, status, level, sigma, sigma_low, sigma_high, a, b, flags"
_MOST_LISTED = 40

Method = Annotated[str | None, typer.Option(metavar="M", help="Only this method.")]


def _filter(help: str, metavar: str = "TEXT") -> Any:
    return typer.Option(metavar=metavar, help=help)


@app.command()
def query(
    folder: Folder,
    sql: Annotated[
        str | None,
        typer.Argument(metavar="[SQL]", help=f"One SELECT, or a view: {', '.join(VIEWS)}."),
    ] = None,
    style: Format = Style.table,
    source: Annotated[str | None, _filter("Only this file.", "PATH")] = None,
    instrument: Annotated[str | None, _filter("Only this instrument.")] = None,
    channel: Annotated[str | None, _filter("Only this channel.")] = None,
    method: Method = None,
    status: Annotated[str | None, _filter("ok, suspect, skipped or failed.")] = None,
    flag: Annotated[str | None, _filter("Only rows with this flag.")] = None,
    since: Annotated[datetime | None, _filter("Acquired from this date (UTC).", "DATE")] = None,
    until: Annotated[datetime | None, _filter("Acquired before this date.", "DATE")] = None,
    limit: Annotated[int | None, typer.Option(min=0, metavar="N", help="At most N rows.")] = None,
) -> None:
    """Query a workspace's catalog, by SQL or by filters."""
    from noisepipe.catalog.catalog import noise_query, open_catalog

    equal = {"instrument": instrument, "channel": channel, "method": method, "status": status}
    columns = _OVERVIEW if style is Style.table else "*"
    text, parameters = noise_query(columns, source, flag, since, until, **equal)
    if sql not in (None, "noise"):
        if parameters or (limit is not None and sql not in VIEWS):
            raise UsageError(
                "the filters are for `noise` alone: otherwise write a SELECT with WHERE and LIMIT"
            )
        text = f"FROM {sql}" if sql in VIEWS else str(sql)
    with open_catalog(folder) as catalog:
        table = catalog.sql(text if limit is None else f"{text} LIMIT {limit}", parameters)
        rows = (
            row
            for batch in table.to_batches(10_000)
            for row in batch.to_pylist(maps_as_pydicts="strict")
        )
        print_rows(rows, table.column_names, style)
        _say_if_empty(catalog)
        if not table.num_rows:
            _say_if_unknown(catalog, equal | {"unnest(flags)": flag})


def _say_if_unknown(catalog: Any, filters: dict[str, str | None]) -> None:
    """Else a mistyped filter would read as `there are none`."""
    for column, wanted in filters.items():
        if wanted is not None:
            found = catalog.sql(f"SELECT DISTINCT {column} FROM noise ORDER BY 1")[0].to_pylist()
            if wanted not in found:
                known = ", ".join(filter(None, found[:_MOST_LISTED])) or "none"
                print(printable(f"No row has {wanted!r}. The rows have: {known}."), file=sys.stderr)


def _say_if_empty(catalog: Any) -> None:
    if not catalog.sql("SELECT 1 FROM noise LIMIT 1").num_rows:
        print("The catalog is empty: `noisepipe run SOURCE --out DIR` fills it.", file=sys.stderr)


@app.command()
def drift(folder: Folder, method: Method = None, style: Format = Style.table) -> None:
    """Find steps and outliers in each instrument's noise over time. Exits 3 on a finding."""
    from noisepipe import open_catalog
    from noisepipe.monitoring.drift import FEWEST_IMAGES, Finding, trends

    findings, sizes = [], []
    with open_catalog(folder) as catalog:
        for trend in trends(catalog, method):
            findings += trend.findings
            sizes.append(len(trend.deviation))
        _say_if_empty(catalog)
    if findings or style is not Style.table:
        print_rows([finding._asdict() for finding in findings], Finding._fields, style)
    long = [size for size in sizes if size >= FEWEST_IMAGES]
    images = counted(sum(long), "image")
    note = f"{counted(len(findings), 'finding')} in {len(long):,} series of {images}."
    if short := len(sizes) - len(long):
        note += f" Not checked: {short:,} series with fewer than {FEWEST_IMAGES} trusted images."
    print(note, file=sys.stderr)
    raise typer.Exit(3 if findings else 0)


@app.command()
def report(
    folder: Folder,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: report.html in the workspace.")
    ] = None,
) -> None:
    """Write one HTML file that tells what the catalog holds, and works offline."""
    from noisepipe import open_catalog
    from noisepipe.common.location import Location
    from noisepipe.report.page import write_report

    target = Location.of(out) if out else Location.of(folder) / "report.html"
    with open_catalog(folder) as catalog:
        write_report(catalog, Location.of(folder), target)
        _say_if_empty(catalog)
    print(printable(str(target)))


@app.command()
def compact(folder: Folder) -> None:
    """Merge the catalog's files. It is safe while runs go on."""
    from noisepipe.catalog.compact import compact
    from noisepipe.store.workspace import Workspace

    before, after = compact(Workspace.open(folder))
    print(f"{counted(before, 'file')} before, {after:,} now.")

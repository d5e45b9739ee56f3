"""The commands that read the catalog."""

import sys
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from noisepipe.catalog.schema import VIEWS, Row
from noisepipe.cli.app import Folder, app
from noisepipe.cli.output import Format, Style, print_rows
from noisepipe.cli.tables import DRIFT, TABLES, print_fitted, print_notes, print_results
from noisepipe.common.errors import UsageError
from noisepipe.common.text import counted, printable
from noisepipe.report.digits import Number, rounded

_BRIEF = "* EXCLUDE (curve_level, curve_sigma, curve_count, diagnostics, labels, message, settings)"
_MOST_LISTED, _MOST_NOTES = 40, 8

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
    from noisepipe.catalog.catalog import chosen_profiles, condition, noise_query, open_catalog

    view = sql or "noise"
    equal = {"instrument": instrument, "channel": channel, "method": method, "status": status}
    where = condition(source, flag, since, until, **equal)
    if (where[1] and view not in ("noise", "profiles")) or (
        limit is not None and view not in VIEWS
    ):
        raise UsageError(
            "the filters are for `noise` and `profiles`: otherwise write a SELECT with WHERE and LIMIT"
        )
    with open_catalog(folder) as catalog:
        if view == "profiles":
            period, kept = (
                condition(since=since, until=until),
                condition(None, flag, None, None, **equal),
            )
            table = chosen_profiles(catalog, period, source, kept).slice(0, limit)
        else:
            text, parameters = f"FROM {view}" if view in VIEWS else view, where[1]
            if view == "noise":
                text, parameters = noise_query(where, _BRIEF if style is Style.table else "*")
            table = catalog.sql(text if limit is None else f"{text} LIMIT {limit}", parameters)
        _print_table(table, view, style)
        _say_if_empty(catalog)
        if not table.num_rows:
            _say_if_unknown(catalog, view, equal | {"unnest(flags)": flag})


def _print_table(table: Any, view: str, style: Style) -> None:
    rows = (
        row
        for batch in table.to_batches(10_000)
        for row in batch.to_pylist(maps_as_pydicts="strict")
    )
    if style is not Style.table or view not in TABLES:
        print_rows(rows, table.column_names, style)
        return
    print_results(rows, TABLES[view])
    if view == "profiles":
        told = (row for row in table.to_pylist() if {"mixed", "changed"} & set(row["flags"]))
        print_notes(f"{row['instrument']}: {row['message']}" for row in islice(told, _MOST_NOTES))


def _say_if_unknown(catalog: Any, view: str, filters: dict[str, str | None]) -> None:
    """Else a mistyped filter would read as `there are none`."""
    for column, wanted in filters.items():
        if wanted is not None:
            found = catalog.sql(f"SELECT DISTINCT {column} FROM {view} ORDER BY 1")[0].to_pylist()
            if wanted not in found:
                known = ", ".join(filter(None, found[:_MOST_LISTED])) or "none"
                print(printable(f"No row has {wanted!r}. The rows have: {known}."), file=sys.stderr)


def _say_if_empty(catalog: Any) -> None:
    if not catalog.sql("SELECT 1 FROM noise LIMIT 1").num_rows:
        print("The catalog is empty: `noisepipe run SOURCE --out DIR` fills it.", file=sys.stderr)


@app.command()
def drift(folder: Folder, method: Method = None, style: Format = Style.table) -> None:
    """Say what has changed in each instrument's noise, and when. Exits 3 on a finding."""
    from noisepipe.catalog.catalog import condition, courses, open_catalog
    from noisepipe.monitoring.drift import Finding, findings_in, is_checked
    from noisepipe.pooling.course import FEWEST_IMAGES

    findings, sizes, mixed, short = [], [], 0, 0
    with open_catalog(folder) as catalog:
        for course in courses(catalog, *condition(method=method)):
            findings += [finding._asdict() for finding in findings_in(course)]
            sizes += [len(course.series)] * is_checked(course)
            mixed += course.is_mixed
            short += not (course.is_mixed or is_checked(course))
        _say_if_empty(catalog)
    if style is not Style.table:
        print_rows(findings, Finding._fields, style)
    elif findings:
        print_fitted([_shown_finding(row) for row in findings], DRIFT)
        print_notes(row["message"] for row in findings[:_MOST_NOTES] if row["kind"] == "step")
    images = counted(sum(sizes), "image")
    notes = [f"{counted(len(findings), 'finding')} in {len(sizes):,} series of {images}."]
    if short:
        notes.append(
            f"Not checked: {short:,} series with fewer than {FEWEST_IMAGES} usable images."
        )
    if mixed:
        notes.append(
            f"Not checked: {mixed:,} series whose images disagree; see the view `profiles`."
        )
    print(*notes, sep="\n", file=sys.stderr)
    raise typer.Exit(3 if findings else 0)


def _shown_finding(row: Row) -> Row:
    precision = abs(row["after"] - row["before"]) / 10
    ends: Row = {end: rounded(row[end], precision) for end in ("before", "after")}
    ends |= {"source": "/".join(row["source"].split("/")[-2:])}
    return row | ends | {"change": Number(f"{row['change']:+.1%}") if row["change"] else None}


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

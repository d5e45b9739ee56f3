"""Rows on stdout, as a table, CSV or JSON."""

import csv
import json
import math
import sys
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Any

import typer
from rich.cells import cell_len

from noisepipe.catalog.schema import Row
from noisepipe.common.text import csv_text, printable
from noisepipe.report.digits import Number


class Style(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


Format = Annotated[Style, typer.Option("--format", help="How to print the rows.")]


def print_rows(rows: Iterable[Row], names: Sequence[str], style: Style = Style.table) -> None:
    if style is Style.json:
        print("[", end="")
        for i, row in enumerate(rows):
            print(
                ",\n" if i else "", as_json({name: row.get(name) for name in names}), sep="", end=""
            )
        print("]")
    elif style is Style.csv:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(csv_text, names))
        writer.writerows([_csv_cell(row.get(name)) for name in names] for row in rows)
    else:
        listed = list(rows)  # nothing is cut, so that a line can be searched and copied
        print_cells((name, [cell(row.get(name)) for row in listed]) for name in names)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if isinstance(value, date) else value


def as_json(value: Any) -> str:
    return json.dumps(_plain(value), default=str)


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return csv_text(value)
    return as_json(value) if isinstance(value, dict | list | tuple) else _plain(value)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.5g}"
    if isinstance(value, dict):
        return ", ".join(f"{_shown(key)}={_shown(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_shown, value))
    return "" if value is None else printable(str(value))


def cell(value: Any) -> str:
    return (
        Number(_shown(value))
        if isinstance(value, int | float | Decimal | Number)
        else _shown(value)
    )


def width_of(text: str) -> int:
    return len(text) if text.isascii() else cell_len(text)


def print_cells(columns: Iterable[tuple[str, list[str]]]) -> None:
    padded = []
    for name, texts in columns:
        cells = [printable(name), *texts]
        width, numeric = max(map(width_of, cells)), any(isinstance(text, Number) for text in texts)
        gaps = ((text, " " * (width - width_of(text))) for text in cells)
        padded.append([gap + text if numeric else text + gap for text, gap in gaps])
    for line in zip(*padded, strict=True):
        print("  ".join(line).rstrip())

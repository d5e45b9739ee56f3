"""The tables that are printed when no columns are asked for. Each fits a hundred columns."""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from noisepipe.catalog.schema import Row
from noisepipe.cli.output import cell, print_cells, width_of
from noisepipe.common.text import printable
from noisepipe.report.digits import Number, shown

WIDTH = 100
_GAP = 2
# Text may be cut to this width; a path loses its beginning.
_NARROWEST = {
    "path": 20,
    "source": 24,
    "instrument": 24,
    "channel": 10,
    "plane": 14,
    "physical": 20,
}
_NARROWEST |= {"flags": 12, "message": 40, "reason": 30, "image_set": 16, "axes": 24}
_PATHS = ("path", "source", "image_set")


class Table(NamedTuple):
    columns: str
    spare: str = ""  # those that give way, in this order; the first does before any text is cut


_RESULT = "status level sigma 95% physical snr e-/count read_noise a b flags"
_SPARE = "b a level read_noise e-/count snr 95% physical"
NOISE = Table(f"path plane channel method {_RESULT}", _SPARE)
TABLES = {
    "noise": NOISE,
    "history": NOISE._replace(columns=f"processed_at {NOISE.columns}"),
    "profiles": Table(
        f"instrument channel gain iso method images {_RESULT}",
        "b a level images read_noise e-/count snr 95% physical",
    ),
    "curves": Table("path plane channel method level sigma count"),
    "failures": Table("source plane flags message", "flags"),
    "runs": Table("started_at command state seconds sources failed unchanged rows"),
    "passed_over": Table("source reason"),
}
DRIFT = Table(
    "instrument channel method kind what before after unit change acquired_at source",
    "kind change",
)


def print_results(rows: Iterable[Row], table: Table) -> None:
    listed = [shown(row) for row in rows]
    units = {row.get("unit") for row in listed if row["physical"]}
    if len(units) == 1 and (unit := units.pop()) and len(unit) < _NARROWEST["physical"]:
        name = f"σ[{unit.replace(' ', '·')}]"  # once, and not in every line
        listed = [row | {name: Number((row["physical"] or "").partition(" ")[0])} for row in listed]
        table = Table(*(names.replace("physical", name) for names in table))
    print_fitted(listed, table)


def print_fitted(rows: Sequence[Row], table: Table) -> None:
    """Without the columns that are empty, nor `method` where there is one."""
    names = table.columns.split()
    if rows:
        names = [name for name in names if any(row.get(name) not in (None, "", []) for row in rows)]
    if "method" in names and len({row["method"] for row in rows}) < 2:
        names.remove("method")
    cells = {name: [cell(_brief(row, name)) for row in rows] for name in names}
    natural = {name: max(map(width_of, [name, *cells[name]])) for name in names}
    widths = _widths(natural, table.spare.split())
    print_cells(
        (name, [_cut(text, width, name in _PATHS) for text in cells[name]])
        for name, width in widths.items()
    )
    if widths != natural:
        print("Cut to fit: the JSON output has everything.", file=sys.stderr)


def _brief(row: Row, name: str) -> object:
    value = row.get(name)
    if name == "message" and value:
        return value.removeprefix(f"{row.get('source')}: ")
    return (
        f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00") if isinstance(value, datetime) else value
    )


def _widths(natural: dict[str, int], spare: list[str]) -> dict[str, int]:
    def excess(widths: Iterable[int]) -> int:
        return sum(width + _GAP for width in widths) - _GAP - WIDTH

    kept = {name for name in natural if name not in spare}
    for name in (name for name in reversed(spare) if name in natural):
        least = {other: min(natural[other], _NARROWEST.get(other, WIDTH)) for other in natural}
        if excess((natural if name == spare[0] else least)[other] for other in (*kept, name)) <= 0:
            kept.add(name)
    widths = {name: width for name, width in natural.items() if name in kept}
    texts = [name for name in widths if name in _NARROWEST] or list(widths)
    for _ in range(excess(widths.values())):
        widths[max(texts, key=lambda name: widths[name] / _NARROWEST.get(name, 1))] -= 1
    return widths


def _cut(text: str, width: int, keep_the_end: bool) -> str:
    if width_of(text) <= width:
        return text
    text = text[-width:] if keep_the_end else text[:width]
    while width_of(text) >= width:
        text = text[1:] if keep_the_end else text[:-1]
    return f"…{text}" if keep_the_end else f"{text}…"


def print_notes(notes: Iterable[str]) -> None:
    """Under a table, each once."""
    for i, note in enumerate(dict.fromkeys(filter(None, notes))):
        print("\n" * (not i) + textwrap.fill(printable(note), WIDTH, subsequent_indent="  "))

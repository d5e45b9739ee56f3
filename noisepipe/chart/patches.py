"""The patch file: rectangles, or a grid given by its four corners."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.common.errors import UsageError
from noisepipe.common.textfile import read_text

_ALIASES = {
    "left": "x",
    "top": "y",
    "w": "width",
    "h": "height",
    "cols": "columns",
    "label": "name",
    "patch": "name",
}
_RECTANGLE, _GRID = ("x", "y", "width", "height"), ("x", "y", "rows", "columns")
_CELL_SHARE = 0.5  # of a grid cell's side, about its centre: clear of borders and of skew
_CELL_CORNERS = (np.array([[0, 1, 0, 1], [0, 0, 1, 1]]) - 0.5) * _CELL_SHARE + 0.5


class Patch(NamedTuple):
    x: int
    y: int
    width: int
    height: int
    name: str = ""


class _Record(NamedTuple):
    where: str
    cells: dict[str, str]

    def number(self, column: str) -> float:
        text = unicodedata.normalize("NFKC", self.cells.get(column, "")).strip().lstrip("'")
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            raise UsageError(
                f"{self.where}: {column} = {text!r} may be thousands or decimals: "
                "write whole pixels with no separator"
            )
        try:
            value = float(text.replace(" ", "").replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise UsageError(f"{self.where}: {column} = {text!r} is not a number")
        return value


def read_patches(file: str | os.PathLike[str]) -> list[Patch]:
    records = _records(file)
    if not records:
        raise UsageError(f"{file} has a header and no patches")
    if "width" in records[0].cells:
        boxes = ([round(record.number(key)) for key in _RECTANGLE] for record in records)
        names = (record.cells.get("name", "") for record in records)
        return [Patch._make((*box, name)) for box, name in zip(boxes, names, strict=True)]
    if len(records) != 4:
        raise UsageError(f"{file}: a grid has four lines, one for each corner, not {len(records)}")
    rows, columns = (round(records[0].number(key)) for key in ("rows", "columns"))
    if not (1 <= rows <= 100 and 1 <= columns <= 100):
        raise UsageError(f"{records[0].where}: rows and columns must be from 1 to 100")
    return grid_patches(rows, columns, [(r.number("x"), r.number("y")) for r in records])


def _records(file: str | os.PathLike[str]) -> list[_Record]:
    """The header is the first line that names the columns, with whichever separator does it."""
    text = read_text(file).replace("\0", "").rstrip("\x1a")
    for separator in ",;\t|":
        try:
            lines = list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        for start, line in enumerate(lines):
            names = [re.sub(r"\W|\(.*\)", "", cell.lower()) for cell in line]
            names = [_ALIASES.get(name, name) for name in names]
            if set(_RECTANGLE) <= set(names) or set(_GRID) <= set(names):
                return [
                    _Record(f"{file}, line {number}", _by_name(names, cells))
                    for number, cells in enumerate(lines[start + 1 :], start + 2)
                    if "".join(cells).strip() and not cells[0].startswith("#") and cells != line
                ]
    raise UsageError(
        f"{file} has no header that names the columns x, y, width, height (rectangles) or "
        "rows, columns, x, y (the four corners of a grid)"
    )


def _by_name(names: list[str], cells: list[str]) -> dict[str, str]:
    return dict.fromkeys(names, "") | dict(zip(names, map(str.strip, cells), strict=False))


def grid_patches(rows: int, columns: int, corners: Sequence[tuple[float, float]]) -> list[Patch]:
    """The chart's outer corners, in any order. Rows run from the top of the image down."""
    by_height = np.array(sorted(corners, key=lambda corner: corner[1]), float)
    top, bottom = (pair[np.argsort(pair[:, 0])] for pair in (by_height[:2], by_height[2:]))
    # The perspective that takes the unit square to the corners
    equations = [
        row
        for (u, v), (x, y) in zip(((0, 0), (1, 0), (0, 1), (1, 1)), (*top, *bottom), strict=True)
        for row in ([u, v, 1, 0, 0, 0, -u * x, -v * x, -x], [0, 0, 0, u, v, 1, -u * y, -v * y, -y])
    ]
    perspective = np.linalg.svd(equations)[2][-1].reshape(3, 3)
    patches = []
    for row, column in np.ndindex(rows, columns):
        u, v = _CELL_CORNERS + np.array([[column], [row]])
        x, y, w = perspective @ [u / columns, v / rows, np.ones(4)]
        if not np.all(np.abs(w) > 1e-12):
            raise UsageError("the grid's four corners enclose no area")
        (_, left, right, _), (_, upper, lower, _) = (
            np.sort(c / w).round().astype(int).tolist() for c in (x, y)
        )
        patches.append(Patch(left, upper, right - left, lower - upper, f"r{row + 1}c{column + 1}"))
    return patches

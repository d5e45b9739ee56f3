"""What the names of an array's axes mean."""

import re
from collections.abc import Iterable, Sequence

_AXES = {
    "y": r"y\d*|lat|latitude|rlat|rows?|n?lines?|scanlines?|nscans?|along_track|n[jy]|northing|height",
    "x": r"x\d*|lon|longitude|rlon|col(umn)?s?|n?pixels?|samples?|a?cross_?track|n[ix]|easting|width",
    "t": r"t|times?",
    "z": r"z|depth|lev|levels?|altitude",
    "c": r"c|n?bands?|channels?|wavelengths?|rgba?|colou?rs?",
    "frame": r"frames?",
}
THINNEST = 5  # an axis of unstated meaning that is shorter is colour, or a table's


def unique_dims(names: Iterable[str]) -> tuple[str, ...]:
    dims: list[str] = []
    for name in names:
        dims.append(name if name not in dims else f"{name}{len(dims)}")
    return tuple(dims)


def axes_of(
    names: Sequence[str | None], shape: Sequence[int]
) -> tuple[tuple[str, ...], str] | None:
    """The axes, and what had to be assumed of them. None if no two can be y and x."""
    dims = [
        next((axis for axis, known in _AXES.items() if re.fullmatch(known, name.lower())), "")
        if name
        else ""
        for name in names
    ]
    assumed = ""
    for axis in ("x", "y"):
        if axis not in dims:
            free = [i for i, dim in enumerate(dims) if not dim and shape[i] >= THINNEST]
            if not free:
                return None
            dims[free[-1]] = axis
            assumed = (
                "The file does not name its axes: the last two long ones are taken as y and x."
            )
    for i, name in enumerate(names):
        if not dims[i]:
            is_colour = i > dims.index("x") and shape[i] < THINNEST
            dims[i] = re.sub(r"\W", "_", name) if name else "c" if is_colour else "frame"
    return unique_dims(dims), assumed if sum(size > 1 for size in shape) > 2 else ""

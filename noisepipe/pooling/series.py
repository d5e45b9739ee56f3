"""Each group's planes in order of time, in the scale of its latest."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from noisepipe.common.result import ERRORS_IN_95, Array
from noisepipe.pooling.groups import GROUPING, KEY, OF_USE, Row, name_the_unnamed

_UNSTATED = 0.03  # the relative error of a σ that has no interval
_LEAST = 0.004  # of the variance: no plane is surer
_SPAN = 1.5  # σ
_KNOWN = ("level_min", "level_max", "pivot", "pivot_error", "slope", "slope_error")
_NUMBERS = {
    **{name: name for name in "level sigma sigma_low sigma_high a b a_error".split()},
    **{name: f'"{name}"' for name in ("black_level", "scale", "offset")},
    **{name: f"diagnostics['{name}']" for name in (*_KNOWN, "stripe_amplitude")},
    **{flag: f"('{flag}' IN flags)::DOUBLE" for flag in ("correlated", "nonlinear")},
    "acquired_at": "epoch_us(acquired_at)::DOUBLE",
    "found_at": "epoch_us(coalesce(found_at, processed_at))::DOUBLE",
}
_KEYS = ", ".join(f"{sql} AS {name}" for name, sql in KEY.items())
_PLANES = f"""SELECT {GROUPING} AS grouping, source, hash(source) AS image, hash(run, found_at) AS run,
    {", ".join(f"coalesce({sql}, 'nan') AS _{name}" for name, sql in _NUMBERS.items())}
    FROM noise WHERE {OF_USE} AND ({{where}})"""
_GROUPS = f"""SELECT hash({", ".join(KEY)}) AS grouping, * FROM (
    SELECT {_KEYS}, avg(wavelength) AS wavelength, avg(pixel_size) AS pixel_size
    FROM noise GROUP BY ALL)"""


class Planes(NamedTuple):
    """What each says of the line. NaN is unknown, and errors are standard ones."""

    image: Array  # the number of its source, in order of time
    level: Array
    variance: Array
    below: Array  # the errors of `variance`, as shares of it
    above: Array
    level_min: Array
    level_max: Array
    pivot: Array  # the level at which its own line is surest, near the dark end
    pivot_variance: Array
    pivot_error: Array  # as a share, without what it has in common with `variance`
    slope: Array
    slope_error: Array
    stripes: Array
    correlated: Array  # 0 or 1
    nonlinear: Array

    def only(self, chosen: Array | slice) -> "Planes":
        return Planes._make(column[chosen] for column in self)

    @property
    def starts(self) -> Array:
        """Where each image's planes begin."""
        return np.flatnonzero(np.diff(self.image, prepend=-1))

    def of_images(self, start: int, stop: int) -> "Planes":
        return self.only(slice(*self.image.searchsorted((start, stop))))

    @property
    def width(self) -> Array:
        return np.maximum(self.below, self.above)


@dataclass(frozen=True)
class Series:
    group: Row  # its key, and the black level, scale and offset that all its planes now have
    planes: Planes
    names: Any  # Arrow: the sources of all groups' rows
    rows: Array  # one of those for each image
    acquired_at: Array  # the same, in µs or NaN
    found_at: Array

    def __len__(self) -> int:
        return len(self.acquired_at)

    @property
    def is_named(self) -> bool:
        return self.group["folder"] is None

    def source(self, image: int) -> str:
        return str(self.names[self.rows[image]].as_py())


def moment(microseconds: float) -> datetime | None:
    start = datetime(1970, 1, 1, tzinfo=UTC)
    return None if np.isnan(microseconds) else start + timedelta(microseconds=microseconds)


def each_series(
    connection: Any, where: str = "true", parameters: Sequence[Any] = ()
) -> Iterator[Series]:
    """Of the rows for which `where` holds. The connection is free again when this returns."""
    table = connection.sql(_PLANES.format(where=where), params=parameters).to_arrow_table()
    groups = connection.sql(_GROUPS).to_arrow_table().to_pylist()
    name_the_unnamed(groups)
    return _series(table, sorted(groups, key=_listed))


def _listed(group: Row) -> list[Any]:
    words = (re.split(r"(\d+)", str(group[name] or "")) for name in KEY)
    return [[int(part) if i % 2 else part for i, part in enumerate(w)] for w in words]


def _series(table: Any, groups: list[Row]) -> Iterator[Series]:
    grouping, image, run = (table[name].to_numpy() for name in ("grouping", "image", "run"))
    columns = {name: table[f"_{name}"].to_numpy() for name in _NUMBERS}
    sources = table["source"].cast("large_string").combine_chunks()
    hashes = np.sort(np.array([group["grouping"] for group in groups], np.uint64))
    # Small integers sort by radix, in a tenth of the time.
    grouping = hashes.searchsorted(grouping).astype(np.min_scalar_type(len(hashes)))
    order, ends = grouping.argsort(kind="stable"), np.bincount(grouping, minlength=len(hashes))
    members = dict(zip(hashes.tolist(), np.split(order, ends.cumsum()), strict=False))
    for group in groups:
        if not len(rows := members[group["grouping"]]):
            continue
        _, firsts, number = np.unique(image[rows], return_index=True, return_inverse=True)
        acquired = _least(columns["acquired_at"][rows], number)
        time = acquired
        if np.isnan(acquired).any():
            runs = np.unique(run[rows], return_inverse=True)[1]
            found = _least(columns["found_at"][rows], runs)[runs[firsts]]
            time = np.where(np.isnan(acquired), np.nan_to_num(found), acquired)
        sequence = _in_order(time, sources, rows[firsts])
        rank = np.empty(len(sequence), int)
        rank[sequence] = np.arange(len(sequence))
        by_image = rank[number].argsort(kind="stable")
        firsts, rows = rows[firsts[sequence]], rows[by_image]
        own = {name: columns[name].take(rows) for name in _NUMBERS if not name.endswith("_at")}
        scaling, planes = _in_one_scale(own, rank[number[by_image]])
        times = acquired[sequence], columns["found_at"][firsts]
        yield Series(group | scaling, planes, sources, firsts, *times)


def _least(values: Array, number: Array) -> Array:
    least = np.full(number.max() + 1, np.nan)
    np.fmin.at(least, number, values)
    return least


def _in_order(time: Array, sources: Any, rows: Array) -> Array:
    """Where times are equal, by name, with 2 before 10."""
    order = time.argsort()
    if np.diff(time[order]).all():
        return order
    names = sources.take(rows)
    if np.ptp(pc.binary_length(names).to_numpy()):
        padded = pc.replace_substring_regex(names, r"\d+", "0" * 20 + r"\0")
        names = pc.replace_substring_regex(padded, r"0*(\d{20})", r"\1")
    by_name = pc.sort_indices(names).to_numpy()
    return by_name[time[by_name].argsort(kind="stable")]


def _in_one_scale(own: dict[str, Array], image: Array) -> tuple[Row, Planes]:
    """That of the last plane: levels keep their distance from black, or else their physical value."""
    black, stated = own["black_level"], own["scale"]
    scale = np.where(np.abs(stated) > 0, stated, 1)
    zero = -np.nan_to_num(own["offset"]) / scale
    factor = scale / scale[-1]
    shift = black[-1] - black * factor
    shift = np.where(np.isnan(shift), zero[-1] - zero * factor, shift)
    last = {name: float(own[name][-1]) for name in ("black_level", "scale", "offset")}

    sigma, a, level = own["sigma"], own["a"], own["level"]
    low, high = (own[f"sigma_{end}"] / sigma for end in ("low", "high"))
    below = np.where(low > 0, (1 - low**2) / ERRORS_IN_95, np.where(low == 0, 1, 2 * _UNSTATED))
    above = np.where(high > 0, (high**2 - 1) / ERRORS_IN_95, 2 * _UNSTATED)
    is_line = (own["nonlinear"] == 0) & (low != 0)
    at_pivot = a * own["pivot"] + own["b"]
    at_pivot[~(is_line & (a != 0) & (at_pivot > 0))] = np.nan
    stated_error = np.where(a != 0, np.fmax(own["a_error"], 0), own["a_error"])
    stated_error = np.where((a != 0) & np.isnan(own["a_error"]), 0.1 * np.abs(a), stated_error)
    slope_error = np.where(np.isnan(own["slope_error"]), stated_error, own["slope_error"])
    # The row's a is shrunk where it is unsure, and a flat field's own slope is its noise's skew.
    slope = np.where(
        np.abs(own["slope"]) < 3 * slope_error, own["slope"], np.where(a != 0, a, own["slope"])
    )
    is_line &= (a != 0) | (own["level_max"] - own["level_min"] > _SPAN * sigma)
    planes = Planes(
        image=image,
        level=level * factor + shift,
        variance=(sigma * factor) ** 2,
        below=np.maximum(below, _LEAST),
        above=np.maximum(above, _LEAST),
        level_min=np.fmin(own["level_min"], level) * factor + shift,
        level_max=np.fmax(own["level_max"], level) * factor + shift,
        pivot=own["pivot"] * factor + shift,
        pivot_variance=at_pivot * factor**2,
        pivot_error=own["pivot_error"] / at_pivot,
        slope=np.nan_to_num(slope) * factor,
        slope_error=np.where(is_line & (slope_error > 0), slope_error * np.abs(factor), np.nan),
        stripes=own["stripe_amplitude"] * np.abs(factor),
        correlated=own["correlated"],
        nonlinear=own["nonlinear"],
    )
    return {name: None if np.isnan(value) else value for name, value in last.items()}, planes

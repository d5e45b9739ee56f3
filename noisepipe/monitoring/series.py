"""Each instrument's images in order of time, with their noise curves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from noisepipe.catalog.catalog import Catalog
from noisepipe.catalog.profiles import GROUP, TRUSTED
from noisepipe.catalog.schema import Row
from noisepipe.common.result import Array

GROUP_COLUMNS = tuple(GROUP.split(", "))
_POINTS = 8  # of one image's pooled curve
_NUMBERS_PADDED = rf"""regexp_replace(
    regexp_replace(source, '\d+', '{"0" * 20}\0', 'g'), '0*(\d{{20}})', '\1', 'g')"""  # 2 before 10

# A source is one image however many planes it has. Their points are pooled by rank.
# Without a time of acquisition, images stand in the order of their runs, and then of their names.
_QUERY = f"""
WITH points AS (
    SELECT {GROUP}, source, path, coalesce(acquired_at, run_time) AS time,
           sigma_error / sigma AS error, diagnostics['level_max'] AS highest,
           acquired_at, list_contains(flags, 'correlated') AS coloured,
           unnest(curve_level) AS x, unnest(curve_sigma) ** 2 AS v, unnest(curve_count) AS n,
           unnest(range(len(curve_level))) * {_POINTS} // len(curve_level) AS rank
    FROM noise JOIN (SELECT run, min(processed_at) AS run_time FROM noise GROUP BY run) USING (run)
    WHERE {TRUSTED} AND run IS DISTINCT FROM ? AND (? IS NULL OR method = ?)
), pooled AS (
    SELECT {GROUP}, source, any_value(path) AS path, min(time) AS time, median(error) AS error,
           min(acquired_at) AS acquired_at, bool_or(coloured) AS coloured,
           sum(n * x) / sum(n) AS x, sum(n * v) / sum(n) AS v, sum(n)::DOUBLE AS n
    FROM points WHERE v > 0 AND n > 0 AND x <= coalesce(highest, x) GROUP BY {GROUP}, source, rank
), images AS (
    SELECT {GROUP}, source, any_value(path) AS path, min(time) AS time,
           min(acquired_at) AS acquired_at, bool_or(coloured) AS coloured,
           coalesce(median(error), 0.01) AS error, list(x) AS x, list(v) AS v, list(n) AS n
    FROM pooled GROUP BY ALL
)
SELECT *, dense_rank() OVER (ORDER BY {GROUP}) AS series FROM images
ORDER BY series, time, {_NUMBERS_PADDED}, source
"""


class Series(NamedTuple):
    group: Row
    images: Any  # Arrow: source, path, time, acquired_at, and `coloured` if flagged `correlated`
    error: Array  # each image's own relative error of σ
    image: Array  # for each point, its image's number
    level: Array
    variance: Array
    share: Array  # of its image's blocks

    @property
    def name(self) -> str:
        return group_name(self.group)


def group_name(group: Row) -> str:
    parts = [group["instrument"] or "unknown instrument", group["channel"]]
    parts += [
        f"{word} {group[key]:g}"
        for key, word in (("gain", "gain"), ("iso", "ISO"))
        if group[key] is not None
    ]
    return f"{', '.join(filter(None, parts))} ({group['method']})"


def each_series(
    catalog: Catalog, method: str | None = None, without_run: str | None = None
) -> Iterator[Series]:
    table = catalog.sql(_QUERY, [without_run or "", method, method])
    _, starts, lengths = np.unique(
        table["series"].to_numpy(), return_index=True, return_counts=True
    )
    for start, length in zip(starts, lengths, strict=True):
        own = table.slice(start, length)
        lists = [own[name].combine_chunks() for name in "xvn"]
        level, variance, count = (column.flatten().to_numpy() for column in lists)
        image = np.repeat(np.arange(length), lists[0].value_lengths().to_numpy())
        yield Series(
            own.select(GROUP_COLUMNS).slice(0, 1).to_pylist()[0],
            own.select(["source", "path", "time", "acquired_at", "coloured"]),
            own["error"].to_numpy(),
            image,
            level,
            variance,
            count / np.bincount(image, count)[image],
        )

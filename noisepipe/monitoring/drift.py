"""Steps and outliers in an instrument's noise.

Each image is reduced to one number: its σ over the series' common curve at its own levels. So a
brighter scene is no drift. Steps are found by binary segmentation of those numbers.
"""

from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from noisepipe.catalog.catalog import Catalog
from noisepipe.common.result import Array
from noisepipe.monitoring.series import Series, each_series, group_name

FEWEST_IMAGES = 10
LEAST_STEP = 0.015  # of σ. A gain 10% higher is 5% to 10%; scenes alone shift σ by up to 1%.
_SHORTEST = 4  # images on either side of a step
_STEP_SCORE = 5  # standard errors; a steady Gaussian series' best split reaches 3.7 once in 100
_OUTLIER_SCORE, _LEAST_OUTLIER = 6, 0.1
_LEVEL_BINS = 12


class Finding(NamedTuple):
    kind: str  # "step" or "outlier"
    instrument: str | None
    channel: str | None
    gain: float | None
    iso: float | None
    method: str
    acquired_at: datetime | None  # of the first image after a step
    source: str
    change: float  # of σ at equal level: 0.05 is 5% more
    score: float  # in standard errors

    @property
    def sentence(self) -> str:
        when = "from" if self.kind == "step" else "in"
        return f"{group_name(self._asdict())}: σ is {self.change:+.1%} {when} {self.source}"


class Trend(NamedTuple):
    series: Series
    deviation: Array  # each image's ln(σ / the common curve)
    steady: Array  # the same, as constant stretches
    findings: list[Finding]


def trends(
    catalog: Catalog, method: str | None = None, without_run: str | None = None
) -> Iterator[Trend]:
    return (trend_of(series) for series in each_series(catalog, method, without_run))


def new_findings(catalog: Catalog, run: str) -> list[Finding]:
    """Those that this run's images bring. A known step may move a little, and is not new."""
    before = {t.series.name: t.findings for t in trends(catalog, without_run=run)}
    found = []
    for trend in trends(catalog):
        known = before.get(trend.series.name, [])
        steps = [finding for finding in trend.findings if finding.kind == "step"]
        found += steps[sum(finding.kind == "step" for finding in known) :]
        odd = {finding.source for finding in known}
        found += [f for f in trend.findings if f.kind == "outlier" and f.source not in odd]
    return found


def trend_of(series: Series) -> Trend:
    steady = np.zeros(len(series.error))
    if len(steady) < FEWEST_IMAGES:
        return Trend(series, _deviations(series, steady), steady, [])
    for _ in range(2):  # the common curve again, with the steps taken out of it
        deviation = _deviations(series, steady)
        # From successive differences, which a step hardly touches
        scatter = max(float(np.median(np.abs(np.diff(deviation)))) / 0.954, 1e-3)
        spread = np.maximum(scatter, np.minimum(series.error, 3 * scatter))
        steps = dict(_steps(_tamed(deviation, spread), spread**-2.0, 0))
        edges = [0, *sorted(steps), len(steady)]
        steady = np.concatenate(
            [np.full(j - i, np.median(deviation[i:j])) for i, j in pairwise(edges)]
        )

    def finding(kind: str, i: int, change: float, score: float) -> Finding:
        image = series.images.slice(i, 1).to_pylist()[0]
        return Finding(
            kind,
            **series.group,
            acquired_at=image["acquired_at"],
            source=image["source"],
            change=float(np.expm1(change)),
            score=float(score),
        )

    findings = [finding("step", i, steady[i] - steady[i - 1], steps[i]) for i in sorted(steps)]
    miss = deviation - steady
    score = np.abs(miss) / np.maximum(spread, series.error)
    # A lone image that was corrected for correlation more likely has an odd scene than odd noise.
    coloured = series.images["coloured"].to_numpy()
    comparable = coloured == (coloured.mean() > 0.5)
    odd = np.flatnonzero(comparable & (score > _OUTLIER_SCORE) & (np.abs(miss) > _LEAST_OUTLIER))
    findings += [finding("outlier", int(i), miss[i], score[i]) for i in odd]
    return Trend(series, deviation, steady, findings)


def _deviations(series: Series, steady: Array) -> Array:
    """The common curve is a line, bent to the medians of its misses by level."""
    level = (series.level - series.level.mean()) / (series.level.std() or 1)
    variance = series.variance / np.exp(2 * steady[series.image])
    design = np.column_stack([level, np.ones(len(level))])
    model, trust = variance, np.sqrt(series.share)
    for _ in range(4):
        weights = trust / model
        line = np.linalg.lstsq(design * weights[:, None], variance * weights, rcond=None)[0]
        model = np.maximum(design @ line, variance.min() / 2)
        trust = np.sqrt(series.share) / np.hypot(1, np.log(variance / model) / 0.2)
    bins = np.array_split(np.argsort(level), min(_LEVEL_BINS, max(len(steady) // FEWEST_IMAGES, 1)))
    bend = [
        [np.median(values[members]) for members in bins]
        for values in (level, np.log(variance / model))
    ]
    miss = np.log(series.variance / model) - np.interp(level, bend[0], bend[1])
    return np.bincount(series.image, series.share * miss) / 2


def _tamed(deviation: Array, spread: Array) -> Array:
    """Within three spreads of the running median, so that an odd image makes no step."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(deviation, 3, "reflect"), 7)
    middle = np.median(windows, axis=1)
    return np.clip(deviation, middle - 3 * spread, middle + 3 * spread)


def _steps(values: Array, weights: Array, offset: int) -> Iterator[tuple[int, float]]:
    """(index, score) of the best split if it is significant, and of those on either side."""
    if len(values) < 2 * _SHORTEST:
        return
    cuts = slice(_SHORTEST - 1, len(values) - _SHORTEST)
    before, total = np.cumsum(weights)[cuts], np.cumsum(weights * values)[cuts]
    after = weights.sum() - before
    change = (weights @ values - total) / after - total / before
    score = np.abs(change) / np.sqrt(1 / before + 1 / after)
    best = int(score.argmax())
    if score[best] < _STEP_SCORE:
        return
    i = best + _SHORTEST
    # A small step is not told, but may hide a large one that is undone later.
    if abs(np.median(values[i:][:20]) - np.median(values[:i][-20:])) > LEAST_STEP:
        yield offset + i, float(score[best])
    yield from _steps(values[:i], weights[:i], offset)
    yield from _steps(values[i:], weights[i:], offset + i)

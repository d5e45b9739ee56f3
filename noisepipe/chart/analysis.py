"""`noisepipe.analyze_chart`: screen the patches, fit the models, and compare their quantiles."""

import csv
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from noisepipe.catalog.schema import Row
from noisepipe.chart.domains import PROBABILITIES, Fit, comparisons
from noisepipe.chart.patches import Patch, read_patches
from noisepipe.chart.screening import channels_of, circuit_noise, screen
from noisepipe.common.errors import NoisepipeError, UsageError, explain
from noisepipe.common.result import Array
from noisepipe.common.text import csv_text, printable

log = logging.getLogger("noisepipe")

_FEWEST_PATCHES = 3


@dataclass(frozen=True)
class ChartAnalysis:
    """Four tables, each a list of rows.

    `fits`: α, β and the circuit noise of each channel. `patches`: each patch's mean, variance and
    ANOVA p-value, and why it was dropped. `tail_ratios`: the data's 99.9% quantile of absolute
    deviation over the model's. `quantiles`: the points of the QQ curves.
    """

    fits: list[Row] = field(default_factory=list)
    patches: list[Row] = field(default_factory=list, repr=False)
    tail_ratios: list[Row] = field(default_factory=list, repr=False)
    quantiles: list[Row] = field(default_factory=list, repr=False)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the tables as CSV and a plot for each channel. Returns the files."""
        from noisepipe.chart.plot import channel_figure

        written = []
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, rows in vars(self).items():
                written.append(Path(folder, f"{name}.csv"))
                _write_csv(written[-1], rows)
            for fit in self.fits:
                channel = fit["channel"]
                written.append(Path(folder, f"qq-{re.sub(r'[^0-9A-Za-z]+', '-', channel)}.png"))
                patches = [row for row in self.patches if row["channel"] == channel]
                quantiles = [row for row in self.quantiles if row["channel"] == channel]
                channel_figure(fit, patches, quantiles).savefig(written[-1])
        except OSError as error:
            raise UsageError(f"{folder} cannot be written: {explain(error)}") from error
        return written


def _write_csv(target: Path, rows: list[Row]) -> None:
    with target.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(csv_text(v) if isinstance(v, str) else v for v in row.values())


def analyze_chart(
    image: Any,
    patches: str | os.PathLike[str] | Sequence[Sequence[int]],
    dark: Any = None,
    black_level: float | None = None,
) -> ChartAnalysis:
    """Compare the noise in a chart's uniform patches with three models, by their quantiles.

    `image` and `dark` are files or 2-D arrays; each colour of a file is treated apart. `patches`
    is a CSV file, or a list of (x, y, width, height). Without a dark frame, the circuit noise
    follows from the black level; without that either, it is taken as zero.
    """
    if isinstance(patches, str | os.PathLike):
        listed = read_patches(patches)
    else:
        listed = [Patch._make((*map(int, box), "")) for box in patches]
    listed = [patch._replace(name=patch.name or str(i)) for i, patch in enumerate(listed, 1)]
    darks = {} if dark is None else {c.name: circuit_noise(c) for c in channels_of(dark)}
    label = str(image) if isinstance(image, str | os.PathLike) else "the image"
    analysis, problems = ChartAnalysis(), []
    for channel in channels_of(image):
        if dark is not None and channel.name not in darks:
            raise UsageError(f"the dark frame has no channel {channel.name}, which {label} has")
        screened = [screen(patch, channel, label) for patch in listed]
        analysis.patches.extend(row for row, _ in screened)
        kept = sorted((values for row, values in screened if not row["dropped"]), key=np.mean)
        black = channel.limits.black_level if black_level is None else black_level
        reasons = [row["dropped"] for row, _ in screened]
        try:
            fit = _fit(kept, reasons, darks.get(channel.name), black)
        except NoisepipeError as error:
            problems.append(f"{label}, channel {channel.name}: {error}")
            continue
        counts = {"patches": len(kept), "dropped": len(listed) - len(kept)}
        analysis.fits.append({"channel": channel.name} | counts | fit._asdict())
        _compare(analysis, channel.name, kept, fit)
    if not analysis.fits:
        raise NoisepipeError("\n".join(problems))
    for problem in problems:
        log.warning("%s", printable(problem))
    return analysis


def _compare(analysis: ChartAnalysis, channel: str, kept: list[Array], fit: Fit) -> None:
    for found in comparisons(kept, fit):
        key: Row = {"channel": channel, "domain": found.domain, "model": found.model}
        ratios = {"tail_ratio": found.tail_ratio, "spread_ratio": found.spread_ratio}
        analysis.tail_ratios.append(key | ratios)
        for p, data, expected in np.transpose([PROBABILITIES, found.data, found.expected]).tolist():
            analysis.quantiles.append(key | {"probability": p, "data": data, "expected": expected})


def _fit(
    kept: list[Array], reasons: list[str], dark: tuple[float, float] | None, black: float | None
) -> Fit:
    if len(kept) < _FEWEST_PATCHES:
        why = ", ".join(f"{n} {reason}" for reason, n in Counter(filter(None, reasons)).items())
        raise NoisepipeError(
            f"too few patches survive: {len(kept)} of {len(reasons)}; it takes {_FEWEST_PATCHES}"
            + (f". Dropped: {why}" if why else "")
        )
    mean, variance, size = np.array([(v.mean(), v.var(ddof=1), v.size) for v in kept]).T
    weights = np.sqrt(size / 2) / variance  # one over a variance's standard error
    (alpha, intercept), covariance = np.polyfit(mean, variance, 1, w=weights, cov="unscaled")
    if not alpha > 3 * np.sqrt(covariance[0, 0]):
        raise NoisepipeError("the variance does not rise with the mean, so α and β have no value")
    beta = -intercept / alpha
    if dark is None:
        level = beta if black is None else max(black, beta)
        dark = (level, alpha * (level - beta))
    return Fit(*map(float, (alpha, beta, *dark)))

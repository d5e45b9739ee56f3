"""`noisepipe.analyze_chart`: screen the patches, fit the models, and compare their quantiles."""

import csv
import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from noisepipe.catalog.schema import Row
from noisepipe.chart.domains import PROBABILITIES, Fit, comparisons
from noisepipe.chart.patches import Patch, read_patches
from noisepipe.errors import NoisepipeError, UsageError, explain
from noisepipe.estimators.plane import Limits
from noisepipe.pipeline.direct import file_planes
from noisepipe.result import Array
from noisepipe.settings import Settings
from noisepipe.text import csv_text, printable

log = logging.getLogger("noisepipe")

_SIGNIFICANCE = 0.01
_FEWEST_PATCHES = 3
_SMALLEST = 6  # pixels of one colour along a side: 2×2 in each of the five regions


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
                with written[-1].open("w", newline="", encoding="utf-8") as file:
                    writer = csv.writer(file)
                    writer.writerow(rows[0])
                    writer.writerows(
                        [csv_text(v) if isinstance(v, str) else v for v in row.values()]
                        for row in rows
                    )
            for fit in self.fits:
                written.append(
                    Path(folder, f"qq-{re.sub(r'[^0-9A-Za-z]+', '-', fit['channel'])}.png")
                )
                own = (
                    [r for r in rows if r["channel"] == fit["channel"]]
                    for rows in (self.patches, self.quantiles)
                )
                channel_figure(fit, *own).savefig(written[-1])
        except OSError as error:
            raise UsageError(f"{folder} cannot be written: {explain(error)}") from error
        return written


class _Channel(NamedTuple):
    name: str
    pixels: Any
    window: tuple[slice, slice]  # its lattice within the image
    limits: Limits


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
    darks = {} if dark is None else {c.name: _circuit_noise(c) for c in _channels(dark)}
    label = str(image) if isinstance(image, str | os.PathLike) else "the image"
    analysis, problems = ChartAnalysis(), []
    for channel in _channels(image):
        if dark is not None and channel.name not in darks:
            raise UsageError(f"the dark frame has no channel {channel.name}, which {label} has")
        screened = [_screened(patch, channel, label) for patch in listed]
        analysis.patches.extend(row for row, _ in screened)
        kept = sorted((values for row, values in screened if not row["dropped"]), key=np.mean)
        black = channel.limits.black_level if black_level is None else black_level
        try:
            fit = _fit(
                kept, [row["dropped"] for row, _ in screened], darks.get(channel.name), black
            )
        except NoisepipeError as error:
            problems.append(f"{label}, channel {channel.name}: {error}")
            continue
        named = {"channel": channel.name}
        analysis.fits.append(
            named | {"patches": len(kept), "dropped": len(listed) - len(kept)} | fit._asdict()
        )
        for found in comparisons(kept, fit):
            key = named | {"domain": found.domain, "model": found.model}
            analysis.tail_ratios.append(
                key | {"tail_ratio": found.tail_ratio, "spread_ratio": found.spread_ratio}
            )
            points = zip(
                PROBABILITIES.tolist(), found.data.tolist(), found.expected.tolist(), strict=True
            )
            analysis.quantiles.extend(
                key | {"probability": p, "data": d, "expected": e} for p, d, e in points
            )
    if not analysis.fits:
        raise NoisepipeError("\n".join(problems))
    for problem in problems:
        log.warning("%s", printable(problem))
    return analysis


def _channels(image: Any) -> Iterator[_Channel]:
    if not isinstance(image, str | os.PathLike):
        if np.ndim(image) != 2:
            raise UsageError(f"an array must be 2-D, not of shape {np.shape(image)}")
        yield _Channel("0", np.asarray(image), (slice(0, None, 1),) * 2, Limits())
        return
    for plane, pixels in file_planes(os.fspath(image), Settings()):
        if not any(i for dim, i in plane.address.items() if dim not in ("c", "sample")):
            name = plane.columns["channel"] or str(plane.columns["c"] or 0)
            yield _Channel(name, np.asarray(pixels), plane.window, plane.limits)


def _circuit_noise(dark: _Channel) -> tuple[float, float]:
    values = dark.pixels[np.isfinite(dark.pixels)].astype(np.float64)
    return float(values.mean()), float(values.var(ddof=1))


def _screened(patch: Patch, channel: _Channel, label: str) -> tuple[Row, Array]:
    spans = []
    size = [
        lattice.stop or n for lattice, n in zip(channel.window, channel.pixels.shape, strict=True)
    ]
    for start, length, lattice, whole in zip(
        (patch.y, patch.x), (patch.height, patch.width), channel.window, size, strict=True
    ):
        where = f"patch {patch.name} (x={patch.x}, y={patch.y}, {patch.width}×{patch.height})"
        if start < 0 or start + length > whole:
            raise UsageError(f"{where} lies outside {label}, which is {size[1]}×{size[0]} pixels")
        if length < _SMALLEST * lattice.step:
            raise UsageError(
                f"{where} is too small: it needs {_SMALLEST * lattice.step} pixels a side"
            )
        spans.append(
            slice(*(-((lattice.start - edge) // lattice.step) for edge in (start, start + length)))
        )
    values = channel.pixels[tuple(spans)].astype(np.float64)
    nodata, saturation = channel.limits.bounds(channel.pixels.dtype)
    top = np.iinfo(channel.pixels.dtype).max if channel.pixels.dtype.kind in "iu" else np.inf
    # The five regions are the corners and the centre of a 3×3 division.
    thirds = [np.array_split(rows, 3, axis=1) for rows in np.array_split(values, 3)]
    regions = [thirds[i][j].ravel() for i, j in ((0, 0), (0, 2), (1, 1), (2, 0), (2, 2))]
    p_value, dropped = None, ""
    if not np.isfinite(values).all() or (values == nodata).any():
        dropped = "missing pixels"
    elif np.mean(values >= min(saturation, top)) > 0.001 or np.mean(values == values.max()) > 0.2:
        dropped = "saturated"
    elif not (p_value := float(stats.f_oneway(*regions).pvalue)) >= _SIGNIFICANCE:
        dropped = "not uniform (ANOVA at 99%)"
    row = {
        "channel": channel.name,
        "patch": patch.name,
        **dict(zip(Patch._fields[:4], patch, strict=False)),
    }
    row |= {"mean": float(values.mean()), "variance": float(values.var(ddof=1))}
    return row | {"p_value": p_value, "dropped": dropped}, values.ravel()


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

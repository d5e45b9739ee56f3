"""The report's plots, as PNG: their size does not grow with the number of points."""

import base64
import io
import warnings
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from noisepipe.catalog.schema import Row
from noisepipe.monitoring.drift import Trend
from noisepipe.report.style import BLUE, COLOURS, GREY, ORANGE, RED, panels, qq_axes, qq_points

_MOST_POINTS = 4000


def group_figure(trend: Trend, profile: Row | None) -> str:
    figure, ((curve, history),) = panels(1, 2, width=4.8, height=2.9)
    series = trend.series
    some = np.random.default_rng(0).permutation(len(series.level))[:_MOST_POINTS]
    curve.plot(
        series.level[some], np.sqrt(series.variance[some]), ".", color=BLUE, alpha=0.5, markersize=4
    )
    if profile:
        level = np.linspace(profile["level_min"], profile["level_max"], 200)
        sigma = np.sqrt((profile["a"] * level + profile["b"]).clip(0))
        curve.plot(
            level, sigma, color=ORANGE, label=f"a = {profile['a']:.4g}, b = {profile['b']:.4g}"
        )
        curve.legend(frameon=False, fontsize=9)
    curve.set(xlabel="level (stored value)", ylabel="σ", ylim=(0, 1.1 * curve.get_ylim()[1]))

    times = series.images["time"].to_numpy()
    is_dated = 2 * len(np.unique(times)) > len(times) > 1
    times = times if is_dated else np.arange(1, len(times) + 1)
    every = slice(None, None, len(times) // _MOST_POINTS + 1)
    history.plot(
        times[every], 100 * np.expm1(trend.deviation[every]), ".", color=BLUE, markersize=4
    )
    history.plot(
        times[every], 100 * np.expm1(trend.steady[every]), color=ORANGE, drawstyle="steps-post"
    )
    odd = {finding.source for finding in trend.findings if finding.kind == "outlier"}
    marked = [i for i, source in enumerate(series.images["source"].to_pylist()) if source in odd]
    history.plot(
        times[marked], 100 * np.expm1(trend.deviation[marked]), "o", color=RED, fillstyle="none"
    )
    if is_dated:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        history.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    low, high = history.get_ylim()
    history.set(
        xlabel="time (UTC)" if is_dated else "image, in order",
        ylabel="σ at equal level (%)",
        ylim=(min(low, -5), max(high, 5)),
    )
    return _embedded(figure)


def agreement_figure(pairs: list[Row]) -> str:
    """Each row has a method's name and a sample of its σ beside the reference's."""
    figure, (row,) = panels(1, len(pairs), width=3.2, height=3)
    for axes, colour, pair in zip(row, COLOURS, pairs, strict=False):
        axes.loglog(pair["reference"], pair["other"], ".", color=colour, alpha=0.6, markersize=4)
        ends = [min(pair["reference"]), max(pair["reference"])]
        axes.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.set(xlabel=f"σ by {pair['against']}", ylabel=f"σ by {pair['method']}")
    return _embedded(figure)


def tails_figure(rows: list[Row]) -> str:
    figure, ((curves, ratios),) = panels(1, 2, width=4.8, height=3.2)
    for row in rows[:150]:
        colour = RED if "heavy_tails" in row["flags"] else BLUE
        curves.plot(
            *np.transpose(qq_points(row["diagnostics"])), color=colour, alpha=0.4, linewidth=1
        )
    qq_axes(curves, "one line a plane; red is flagged")
    low, high = curves.get_ylim()
    curves.set_ylim(max(low, -12), min(high, 12))
    ratios.hist([min(row["diagnostics"]["tail_ratio"], 3) for row in rows], 40, color=BLUE)
    ratios.set(xlabel="tail ratio (1 is the model; cut at 3)", ylabel="planes")
    return _embedded(figure)


def _embedded(figure: Any) -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # such as one date, which spans no axis
        figure.savefig(content, format="png")
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()

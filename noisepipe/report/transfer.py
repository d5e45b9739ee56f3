"""An instrument's photon transfer curve, and its noise over time."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from noisepipe.common.result import OK_WITHIN, Array
from noisepipe.report.digits import with_error
from noisepipe.report.figures import embedded
from noisepipe.report.instruments import Instrument, Member, Points
from noisepipe.report.style import COLOURS, RED, panels, plain, plain_logarithmic

_FEWEST_FOR_A_TREND, _MOST_POINTS = 3, 2000
_DECADE = 10  # a wider range of signals gets logarithmic axes


def transfer_figure(instrument: Instrument, points: Points) -> str:
    members = instrument.drawn()
    lasting = [m for m in members if len(m.course.series) >= _FEWEST_FOR_A_TREND]
    figure, (row,) = panels(1, 1 + bool(lasting), width=4.8, height=3)
    has_black = all(member.profile["black_level"] is not None for member in members)
    is_dated = all(_is_dated(member.course.series.acquired_at) for member in lasting)
    signals = []
    for member, colour in zip(members, COLOURS, strict=False):
        black = member.profile["black_level"] if has_black else 0
        signals += _transfer(row[0], member, points, black, colour)
        if len(member.course.series) >= _FEWEST_FOR_A_TREND:
            _trend(row[1], member, is_dated, colour)
    row[0].set_title("photon transfer", fontsize=10)
    row[0].set(xlabel="counts above black" if has_black else "level (counts)", ylabel="σ (counts)")
    if has_black and max(signals) > _DECADE * max(min(signals), 1):
        row[0].set(xscale="log", yscale="log", xlim=(max(min(signals), 1) / 1.5, None))
        plain_logarithmic(row[0].xaxis, row[0].yaxis)
    else:
        row[0].set_ylim(0, 1.15 * row[0].get_ylim()[1])
    if row[0].get_legend_handles_labels()[1]:
        row[0].legend(frameon=False, fontsize=8)
    if lasting:
        _trend_axes(row[1], is_dated)
    return embedded(figure)


def _transfer(axes: Any, member: Member, points: Points, black: float, colour: str) -> list[float]:
    """Returns the range of its signals."""
    profile = member.profile
    level, sigma = points.get(profile["grouping"], (np.empty(0), np.empty(0)))
    axes.plot(level - black, sigma, ".", color=colour, alpha=0.45, markersize=4)
    ends = [profile["level_min"], profile["level_max"]]
    line = ends[0] + np.linspace(0, 1, 200) ** 3 * (ends[1] - ends[0])
    gain = with_error(profile["electrons_per_count"], profile["electrons_per_count_error"])
    label = " ".join(filter(None, (profile["channel"], gain and f"{gain} e-/count")))
    fitted = np.sqrt((profile["a"] * line + profile["b"]).clip(0))
    style = "-" if profile["status"] == "ok" else ":"
    axes.plot(line - black, fitted, style, color=colour, label=plain(label).lstrip("_"))
    return [end - black for end in ends]


def _is_dated(times: Array) -> bool:
    return not np.isnan(times).any() and 2 * len(np.unique(times)) > len(times)


def _trend(axes: Any, member: Member, is_dated: bool, colour: str) -> None:
    course, series = member.course, member.course.series
    first, steady = course.stretches[0].line, np.zeros(len(series))
    for stretch in course.stretches[1:]:
        line = stretch.line
        steady[stretch.start :] = (
            np.log(line.variance / max(float(first.at(line.level)), line.variance / 9)) / 2
        )
    times = (
        series.acquired_at.astype("datetime64[us]") if is_dated else np.arange(1, len(series) + 1)
    )
    every = slice(None, None, len(times) // _MOST_POINTS + 1)
    percent, is_sure = 100 * np.expm1(steady + course.miss), course.reach < OK_WITHIN
    for chosen, alpha in ((is_sure, 0.9), (~is_sure, 0.2)):
        axes.plot(
            times[chosen][every],
            percent[chosen][every],
            ".",
            color=colour,
            alpha=alpha,
            markersize=4,
        )
    axes.plot(times[every], 100 * np.expm1(steady[every]), color=colour, drawstyle="steps-post")
    told = {finding.source: finding.kind for finding in member.findings}
    for i, source in enumerate(series.names.take(series.rows).to_pylist() if told else ()):
        if told.get(source) == "step":
            axes.axvline(times[i], color=RED, linewidth=0.8, linestyle="--")
        elif source in told:
            axes.plot(times[i], percent[i], "o", color=RED, fillstyle="none")


def _trend_axes(axes: Any, is_dated: bool) -> None:
    if is_dated:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    low, high = axes.get_ylim()
    axes.set_title("trend; faint points have wide intervals", fontsize=10)
    axes.set(
        xlabel="time (UTC)" if is_dated else "image, in order",
        ylabel="σ at equal level (%)",
        ylim=(min(low, -5), max(high, 5)),
    )

"""The report's plots, as PNG: their size does not grow with the number of points."""

import base64
import io
import warnings
from typing import Any

import numpy as np

from noisepipe.catalog.schema import Row
from noisepipe.report.style import BLUE, COLOURS, GREY, RED, panels, qq_axes, qq_points


def agreement_figure(pairs: list[Row]) -> str:
    """Each row has a method's name and a sample of its σ beside the reference's."""
    figure, (row,) = panels(1, len(pairs), width=3.2, height=3)
    for axes, colour, pair in zip(row, COLOURS, pairs, strict=False):
        axes.loglog(pair["reference"], pair["other"], ".", color=colour, alpha=0.6, markersize=4)
        ends = [min(pair["reference"]), max(pair["reference"])]
        axes.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.set(xlabel=f"σ by {pair['against']}", ylabel=f"σ by {pair['method']}")
    return embedded(figure)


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
    return embedded(figure)


def embedded(figure: Any) -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # such as one date, which spans no axis
        figure.savefig(content, format="png")
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()

"""One channel's figure: the fit, and the QQ curves of the paper's figures 2 and 3."""

from collections import defaultdict
from typing import Any

import numpy as np

from noisepipe.catalog.schema import Row
from noisepipe.report.style import BLUE, COLOURS, GREY, RED, panels, plain, qq_axes


def channel_figure(fit: Row, patches: list[Row], quantiles: list[Row]) -> Any:
    figure, grid = panels(3, 3)
    figure.suptitle(
        f"Channel {plain(fit['channel'])}: α = {fit['alpha']:.4g}, β = {fit['beta']:.4g}"
    )
    transfer, *others = grid.flat
    _photon_transfer(transfer, fit, patches)

    curves: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for row in quantiles:
        panel, _, within = row["domain"].partition(": ")
        curves[panel][within or row["model"]].append((row["expected"], row["data"]))
    for axes, (panel, lines) in zip(others, curves.items(), strict=True):
        for colour, (label, points) in zip(COLOURS, lines.items(), strict=False):
            axes.plot(
                *np.transpose(points), ".-", color=colour, markersize=3, linewidth=1, label=label
            )
        qq_axes(axes, panel if "Poisson" in lines else f"after {panel}, against normal")
        axes.legend(frameon=False, fontsize=8)
    return figure


def _photon_transfer(axes: Any, fit: Row, patches: list[Row]) -> None:
    kept = np.array([(p["mean"], p["variance"]) for p in patches if not p["dropped"]]).T
    ends = np.array([min(fit["dark_mean"], kept[0].min()), kept[0].max()])
    axes.plot(ends, fit["alpha"] * (ends - fit["beta"]), color=GREY, linewidth=1)
    axes.plot(*kept, "o", color=BLUE, markersize=4, label="patches")
    axes.plot(fit["dark_mean"], fit["dark_variance"], "s", color=RED, label="circuit noise")
    if dropped := [(p["mean"], p["variance"]) for p in patches if p["dropped"]]:
        axes.plot(*np.transpose(dropped), "x", color=GREY, label="dropped")
    axes.set(xlabel="mean", ylabel="variance", ylim=(0, 1.5 * kept[1].max()))
    axes.legend(frameon=False, fontsize=8)

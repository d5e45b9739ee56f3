"""What all plots share. They are made without pyplot, so they need no display."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from noisepipe.common.text import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
BLUE, ORANGE, RED = COLOURS[0], COLOURS[1], COLOURS[3]
GREY = "#888888"


def panels(rows: int, columns: int, width: float = 4, height: float = 3.3) -> tuple[Any, Any]:
    figure = Figure((width * columns, height * rows), dpi=110, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        axes.tick_params(labelsize=9)
    return figure, grid


def plain(text: object) -> str:
    """Users' text, which matplotlib would otherwise read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def plain_logarithmic(*each_axis: Any) -> None:
    for axis in each_axis:
        low, high = axis.get_view_interval()
        ticks = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        axis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())


def qq_axes(axes: Any, title: str) -> None:
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    axes.set(xlabel="model quantile (σ)", ylabel="data quantile (σ)")
    axes.set_title(title, fontsize=10)


def qq_points(diagnostics: Mapping[str, float]) -> list[tuple[float, float]]:
    """(model, data), from the diagnostics of `tails`."""
    shares = [key.removeprefix("qq_data_") for key in diagnostics if key.startswith("qq_data_")]
    return sorted((diagnostics[f"qq_model_{p}"], diagnostics[f"qq_data_{p}"]) for p in shares)

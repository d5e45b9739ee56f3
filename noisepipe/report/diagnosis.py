"""One plane's picture: the image, the blocks that were used, and the curve with its fit."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, Estimate
from noisepipe.report.style import BLUE, GREY, ORANGE, panels, plain, qq_axes, qq_points

_SHOWN = 1000  # pixels along a side


def diagnosis(title: str, pixels: Any, results: Sequence[Estimate]) -> Any:
    """One row for each result."""
    figure, grid = panels(len(results), 3, width=4.4, height=3.8)
    figure.suptitle(plain(title), fontsize=11)
    step = math.ceil(max(pixels.shape) / _SHOWN) or 1
    small = np.asarray(pixels[::step, ::step], np.float64)
    finite = small[np.isfinite(small)]
    low, high = np.quantile(finite, [0.005, 0.995]) if finite.size else (0, 1)
    look = {
        "cmap": "gray",
        "vmin": low,
        "vmax": high,
        "extent": (0, pixels.shape[1], pixels.shape[0], 0),
    }
    for (image, used, curve), result in zip(grid, results, strict=True):
        for axes in (image, used):
            axes.grid(False)
        image.imshow(small, **look)
        image.set_title(f"{result.method}: {result.status}", fontsize=10)
        image.set_xlabel(textwrap.fill(plain(result.message), 60), fontsize=8)
        if result.maps is not None:
            used.imshow(small, alpha=0.6, **look)
            _used_blocks(used, result.maps)
        elif points := qq_points(result.diagnostics):
            used.plot(*np.transpose(points), "o-", color=BLUE, markersize=4)
            qq_axes(used, f"tail ratio {result.diagnostics['tail_ratio']:.2f}")
        else:
            used.set_axis_off()
            used.text(0.5, 0.5, "no map of blocks", color=GREY, ha="center")
        _curve(curve, result)
    return figure


def _used_blocks(axes: Any, maps: Any) -> None:
    name, title = (
        ("ni", "noise-informative windows")
        if "ni" in maps
        else ("weight", "the ground that was used, in green")
    )
    layer = maps[name][:: max(maps.sizes["y"] // 400, 1), :: max(maps.sizes["x"] // 400, 1)]
    weight = np.nan_to_num(layer.values)
    if weight.any():  # against the best ground that there is, however poor
        weight = (weight / np.quantile(weight[weight > 0], 0.9)).clip(0, 1)
    colours = np.dstack([*(np.full(weight.shape, v) for v in (0.0, 0.62, 0.45)), 0.85 * weight])
    axes.pcolormesh(layer.x, layer.y, colours, shading="nearest", rasterized=True)
    axes.set_title(title, fontsize=10)


def _curve(axes: Any, result: Estimate) -> None:
    if result.a is None or result.b is None or result.level is None or result.sigma is None:
        axes.set_axis_off()
        return
    ends = np.append(result.curve.level, result.level)
    level = np.linspace(ends.min(), ends.max(), 200)
    variance = result.a * level + result.b
    axes.plot(*result.curve[:2], "o", color=BLUE, markersize=4, label="measured")
    fit = f"a = {result.a:.4g}, b = {result.b:.4g}"
    axes.plot(level, np.sqrt(variance.clip(0)), color=ORANGE, label=fit)
    title = f"σ = {result.sigma:.4g}"
    if result.sigma_low is not None and result.sigma_high is not None:
        low, high = result.sigma_low, result.sigma_high
        # The interval as a share of the variance at every level, and the slope's doubt on top
        tilt = ERRORS_IN_95 * (result.a_error or 0) * (level - result.level)
        band = (
            variance + side * np.hypot(variance * ((end / result.sigma) ** 2 - 1), tilt)
            for side, end in ((-1, low), (1, high))
        )
        edges = (np.sqrt(edge.clip(0)) for edge in band)
        axes.fill_between(level, *edges, color=ORANGE, alpha=0.2, linewidth=0, label="95% interval")
        axes.plot([result.level] * 2, [low, high], "_-", color=ORANGE)
        title += f" ({low:.4g} to {high:.4g})"
    axes.set_title(f"{title} at level {result.level:.5g}", fontsize=10)
    axes.set(xlabel="level (stored value)", ylabel="σ", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(frameon=False, fontsize=8)

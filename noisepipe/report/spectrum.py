"""An instrument's σ and SNR, band by band."""

from typing import Any

import numpy as np

from noisepipe.catalog.schema import Row
from noisepipe.common.result import Array
from noisepipe.report.figures import embedded
from noisepipe.report.style import BLUE, ORANGE, panels, plain, plain_logarithmic

_MOST_NAMES = 13


def spectrum_figure(profiles: list[Row]) -> str:
    def column(name: str) -> Array:
        return np.array([profile[name] for profile in profiles], float)

    wavelength, snr = column("wavelength"), column("snr")
    has_wavelengths, has_snr = not np.isnan(wavelength).any(), not np.isnan(snr).all()
    place = wavelength if has_wavelengths else np.arange(len(profiles))
    figure, (row,) = panels(
        1, 1 + has_snr, width=4.8 if has_snr or len(profiles) < 20 else 9.6, height=3
    )
    sigmas = np.array([column(name) for name in ("sigma", "sigma_low", "sigma_high")])
    is_ok = np.array([profile["status"] == "ok" for profile in profiles])
    units = {profile["unit"] or profile["scale"] not in (None, 1) for profile in profiles}
    unit = units.pop() if len(units) == 1 else None
    scale = np.abs(np.nan_to_num(column("scale"), nan=1)) if unit else 1
    _bars(row[0], place, sigmas * scale, is_ok)
    row[0].set_ylabel(f"σ ({'scaled' if unit is True else plain(unit or 'counts')})")
    if has_snr:
        with np.errstate(divide="ignore", invalid="ignore"):
            _bars(row[1], place, snr * sigmas[0] / sigmas[[0, 2, 1]], is_ok)
        row[1].set_ylabel("SNR at the typical level")
    for axes in row:
        axes.set_xlabel("wavelength (nm)" if has_wavelengths else "band")
        if not has_wavelengths:
            every = slice(None, None, -(-len(profiles) // _MOST_NAMES))
            names = [plain(profile["channel"] or "")[-12:] for profile in profiles[every]]
            axes.set_xticks(place[every], names, rotation=45 * (len("".join(names)) > 40))
    return embedded(figure)


def _bars(axes: Any, place: Array, values: Array, is_ok: Array) -> None:
    """`values` are the figures, and the lower and upper ends of their intervals."""
    top = 1.15 * np.nanmax(np.minimum(values[2], 2 * values[0]))
    for chosen, colour, name in ((is_ok, BLUE, "ok"), (~is_ok, ORANGE, "suspect")):
        if chosen.any():
            figure, low, high = values[:, chosen]
            axes.vlines(place[chosen], low, np.minimum(high, top), colour, alpha=0.5, linewidth=1)
            axes.plot(place[chosen], figure, "o", color=colour, markersize=3.5, label=name)
    least, most = np.nanmin(values[0]), np.nanmax(values[0])
    if least > 0 and most > 8 * least:
        axes.set(yscale="log", ylim=(least / 1.5, top))
        plain_logarithmic(axes.yaxis)
    elif top > 0:
        axes.set_ylim(min(least, 0), top)
    axes.set_title("with 95% intervals", loc="left", fontsize=8)
    # Above the axes, where its markers cannot be taken for bands
    axes.legend(frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)

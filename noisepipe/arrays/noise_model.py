"""What a result says of the noise at every level, and where it cannot be relied on."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from noisepipe.arrays.transforms import AlongCurve, Anscombe
from noisepipe.common.errors import UsageError
from noisepipe.common.result import ERRORS_IN_95, Array

WITHIN = 0.05  # of σ
_FEWEST_PHOTONS = 3  # with less variance, in photons, no transform makes σ even
_CLIPPED = 0.02  # of the pixels
_STEEP = 0.3  # of σ for each σ in level: beyond it the noise no longer sees one slope
_OFF = 0.025  # from the line, beyond chance: the levels beyond the last point miss it by more
_CHANCE = 0.3  # the relative error of a σ from one block


class NoiseModel:
    """From an `Estimate`, or from a row of `noise` or `profiles` in any form."""

    def __init__(self, estimate: Any) -> None:
        if hasattr(estimate, "to_pylist") or hasattr(estimate, "itertuples"):
            if len(estimate) != 1:
                raise UsageError(f"give one row of the catalog, not {len(estimate)}")
            is_arrow = hasattr(estimate, "to_pylist")
            estimate = estimate.to_pylist()[0] if is_arrow else estimate.iloc[0]
        self._estimate = estimate
        a, b = self.number("a"), self.number("b")
        self.flags = set(self._listed("flags").tolist())
        if a is None or b is None or not (a > 0 or b > 0):
            message = self._field("message") or ""
            raise UsageError(f"the estimate has no usable a and b. {message}".strip())
        self.a, self.b = a, b

    def _field(self, name: str) -> Any:
        given = self._estimate
        if isinstance(given, Mapping) or hasattr(given, "iloc"):  # a Series has `flags` of its own
            return given.get(name)
        return getattr(given, name, None)

    def _listed(self, name: str) -> Array:
        value = self._field(name)
        return np.asarray(value if np.ndim(value) else [])

    def number(self, name: str) -> float | None:
        value = self._field(name)
        if value is None:
            known = self._field("diagnostics")
            value = dict(known).get(name) if isinstance(known, Mapping | list) else None
        return (
            float(value)
            if isinstance(value, int | float | np.number) and math.isfinite(value)
            else None
        )

    @cached_property
    def curve(self) -> tuple[Array, Array, Array]:
        """Levels, σ, and the relative doubt that chance leaves in each."""
        names = ("curve_level", "curve_sigma", "curve_count")
        columns = (
            self._field("curve") if hasattr(self._estimate, "curve") else map(self._listed, names)
        )
        level, sigma, count = (np.asarray(column, float) for column in columns)
        count = count if len(count) == len(level) else np.full(len(level), np.inf)
        kept = np.unique(level, return_index=True)[1]
        kept = kept[sigma[kept] > 0]
        return level[kept], sigma[kept], ERRORS_IN_95 * _CHANCE / np.sqrt(count[kept].clip(1))

    @cached_property
    def follows_curve(self) -> bool:
        """Also where it leaves the line in a way that texture does not: below, or in the dark."""
        level, sigma, doubt = self.curve
        if len(level) < 3 or "narrow_range" in self.flags:
            return False
        miss = sigma / np.sqrt(np.maximum(self.a * level + self.b, sigma**2 / 100)) - 1
        is_off = (miss + doubt < -_OFF).any() or miss[0] - doubt[0] > _OFF
        is_sure = self._field("status") == "ok" and "textured" not in self.flags
        return "nonlinear" in self.flags or bool(is_sure and is_off)

    def transform(self, black_level: float | None = None) -> Anscombe | AlongCurve:
        if self.follows_curve:
            return AlongCurve.of(*self.curve[:2])
        stated = self.number("black_level")
        return Anscombe(self.a, self.b, stated if black_level is None else black_level)

    @cached_property
    def levels(self) -> tuple[float, float] | None:
        """Those that it was measured at."""
        known = [self.number(name) for name in ("level_min", "level", "level_max")]
        found = [*self.curve[0], *(level for level in known if level is not None)]
        return (min(found), max(found)) if found else None

    def sigma_at(self, level: float) -> float:
        if self.follows_curve:
            return float(np.interp(level, *self.curve[:2]))
        return math.sqrt(max(self.a * level + self.b, 0))

    def doubts(self, low: float | None, high: float | None) -> Iterator[str]:
        """Why σ may miss 1, on an image whose levels run from `low` to `high`."""
        sigma, error = self.number("sigma"), self.number("sigma_error")
        if self._field("status") == "suspect" and not (
            self.follows_curve and "nonlinear" in self.flags
        ):
            yield f"the estimate is suspect. {self._field('message') or ''}".strip().rstrip(".")
        elif sigma and error and ERRORS_IN_95 * error > WITHIN * sigma:
            yield f"σ is known only within {ERRORS_IN_95 * error / sigma:.0%}"
        if "uneven" in self.flags:
            yield "parts of the plane differ in noise"
        if (self.number("clipped_fraction") or 0) > _CLIPPED:
            yield "a limit cuts the noise at some levels"
        if not self.levels:
            return
        first, last = self.levels
        low, high = first if low is None else low, last if high is None else high
        if (
            not self.follows_curve
            and self.a > 0
            and self.a * low + self.b < _FEWEST_PHOTONS * self.a**2
        ):
            yield f"the darkest parts hold fewer than {_FEWEST_PHOTONS} photons"
        level, curve, _ = self.curve
        if self.follows_curve and np.abs(np.diff(curve) / np.diff(level))[0] > _STEEP:
            yield "in the darkest parts σ changes too fast with the level"
        below, above = (3 * self.sigma_at(level) + (last - first) / 10 for level in (first, last))
        if (low < first - below or high > last + above) and not self._holds_at(low, high):
            measured = f"{first:.4g} to {last:.4g}"
            yield f"it was measured at levels {measured}, and the image has {low:.4g} to {high:.4g}"

    def _holds_at(self, *levels: float) -> bool:
        """A line may be followed as far as its slope is known."""
        error, centre = self.number("a_error"), self.number("level")
        if self.follows_curve or error is None or centre is None or "clipped" in self.flags:
            return False
        pivot, error = self.number("pivot") or centre, self.number("slope_error") or error
        return all(error * abs(x - pivot) < WITHIN * self.sigma_at(x) ** 2 for x in levels)

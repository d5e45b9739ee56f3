"""A result in its users' terms: signal to noise, and electrons."""

import math
from collections.abc import Mapping
from typing import Any

# Resampling scales a by the kernel's power, a tone curve by its gradient, and sites mix gains.
_NO_GAIN = {"correlated", "nonlinear", "narrow_range", "quantized"}
_GAIN_WITHIN = 0.1  # the largest relative error that is worth giving
_CLEAR = 4  # errors: a smaller variance at the black level is mostly the chance that let it pass
_ROUNDING = 1 / 12  # its variance, in steps
NAMES = tuple(
    f"{name}{end}"
    for name in ("snr", "electrons_per_count", "read_noise")
    for end in ("", "_error")
)


def in_users_units(row: Mapping[str, Any], dark_error: float | None = None) -> dict[str, Any]:
    """The columns `NAMES` of a row or a profile. `dark_error` is that of the variance at the
    black level; by default it is taken from the row."""
    found: dict[str, Any] = dict.fromkeys(NAMES)
    sigma, black, a, a_error = row["sigma"], row["black_level"], row["a"], row["a_error"]
    if sigma and black is not None:
        found["snr"] = (row["level"] - black) / sigma
        if row["sigma_error"] is not None:
            found["snr_error"] = abs(found["snr"]) * row["sigma_error"] / sigma
    is_sure = row["status"] == "ok" and a_error and a_error < _GAIN_WITHIN * a
    if not is_sure or not _NO_GAIN.isdisjoint(row["flags"]):
        return found
    found |= {"electrons_per_count": 1 / a, "electrons_per_count_error": a_error / a**2}
    if black is not None:
        # As in EMVA 1288, the converter's rounding is no read noise.
        dark = a * black + row["b"] - _ROUNDING * ("int" in (row["dtype"] or ""))
        error = _error_at(black, row) if dark_error is None else dark_error
        if dark > _CLEAR * error:
            read = math.sqrt(dark) / a
            relative = math.hypot(error / dark / 2, a_error / a)
            found |= {"read_noise": read, "read_noise_error": read * relative}
    return found


def _error_at(level: float, row: Mapping[str, Any]) -> float:
    """Of the line's variance. Its pivot is where that error is independent of the slope's."""
    known, at_level = row["diagnostics"], 2 * row["sigma"] * (row["sigma_error"] or 0)
    lever = known.get("slope_error", row["a_error"]) * (known.get("pivot", row["level"]) - level)
    shared = at_level / row["sigma"] ** 2 * (row["a"] * level + row["b"])
    return math.hypot(known.get("pivot_error", at_level), lever, shared)

"""What a method declares, and the guard that every result passes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Estimate, Remark, remarked
from noisepipe.common.validation import Checked, validated
from noisepipe.estimators.plane import Plane

_NUMBERS = ("a", "b", "level", "sigma")
_ERRORS = ("sigma_low", "sigma_high", "sigma_error", "a_error", "b_error")
_UNCERTAIN = Remark("uncertain", f"The interval reaches more than {OK_WITHIN:.0%} from sigma.")


class NothingToMeasure(Exception):
    """Raised with a flag and a sentence, anywhere in a method, to give a `skipped` result."""


@dataclass(frozen=True)
class Method:
    name: str
    version: int  # raise it when results change: the next run then redoes every source
    option_model: type[Checked]
    measure: Callable[[Plane, Any], Estimate]
    over_frames: bool = False
    uses_siblings: bool = False

    @cached_property
    def _defaults(self) -> Checked:
        return self.option_model()

    def options(self, values: Mapping[str, Any]) -> Checked:
        if not values:
            return self._defaults
        return validated(self.option_model, values, f"options of method {self.name}")

    def estimate(self, plane: Plane, options: Checked) -> Estimate:
        try:
            with np.errstate(all="ignore"):
                result = self.measure(plane, options)
            plain = _in_plain_numbers(result)
        except NothingToMeasure as reason:
            flag, sentence = reason.args
            result = Estimate(status="skipped", flags=(flag,), message=sentence)
            plain = {}
        result = replace(result, **plain, method=self.name, black_level=plane.limits.black_level)
        return (
            remarked(result, _UNCERTAIN) if result.status == "ok" and _is_wide(result) else result
        )


def _in_plain_numbers(result: Estimate) -> dict[str, Any]:
    """Python floats, with unknown as None: NaN never leaves a method."""
    numbers: dict[str, Any] = {}
    for name in _NUMBERS + _ERRORS:
        value = getattr(result, name)
        numbers[name] = float(value) if value is not None and math.isfinite(value) else None
    if any(numbers[name] is None for name in _NUMBERS) or numbers["sigma"] <= 0:
        raise NothingToMeasure("no_noise", "No noise is measurable at the plane's precision.")
    sigma, error = numbers["sigma"], numbers["sigma_error"]
    if error is not None and result.sigma_low is None and result.sigma_high is None:
        numbers["sigma_low"] = max(sigma - ERRORS_IN_95 * error, 0.0)
        numbers["sigma_high"] = sigma + ERRORS_IN_95 * error
    diagnostics = {k: float(v) for k, v in result.diagnostics.items() if math.isfinite(v)}
    return numbers | {"diagnostics": diagnostics}


def _is_wide(result: Estimate) -> bool:
    """An interval with one end is open at the other. A method may also give none."""
    sigma, low, high = result.sigma, result.sigma_low, result.sigma_high
    if sigma is None or low is None or high is None:
        return low is not None or high is not None
    return max(sigma - low, high - sigma) > OK_WITHIN * sigma

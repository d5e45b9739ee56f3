"""The papers' figures, held against `robust`.

Those methods cannot see their own assumptions fail. Correlated noise only lowers their high
frequencies, and levels that are noisier than the rest pass for texture and are left out. Their
figures stay as the papers give them; their intervals and doubts come from here.
"""

from dataclasses import replace

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Array, Estimate, Remark, remarked
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.remarks import SIGNAL_DEPENDENT
from noisepipe.estimators.robust.robust import METHOD as REFERENCE

_SAMPLE = 1 << 18  # pixels, which leave chance under 1% of σ: enough to check for 10%
_CORRELATED = Remark("correlated", "The noise is correlated, and this method takes it as white.")
_NO_REFERENCE = Remark("unconfirmed", "robust, run as a check, cannot measure the plane.")


def checked_version(own: int) -> int:
    """A checked method's results change with the reference's too."""
    return own + REFERENCE.version


def crosschecked(estimate: Estimate, plane: Plane, levels: Array, less: float = 0) -> Estimate:
    """`levels` is a sample of the plane's, and `less` a variance that the method has subtracted."""
    reference = REFERENCE.estimate(plane, REFERENCE.options({"sample": _SAMPLE}))
    sigma, level = estimate.sigma, estimate.level
    if not (sigma and level is not None and reference.sigma and reference.sigma_high):
        return remarked(estimate, _NO_REFERENCE)

    # The reference's interval, moved to this method's level and stretched to hold its sigma
    here, there = _sigma_at(reference, np.array([level, reference.level]))
    ends = np.array([reference.sigma_low or 0, reference.sigma_high])
    low, high = np.sqrt(np.maximum((ends * (here / there if there else 1)) ** 2 - less, 0))
    low, high = min(low, sigma), max(high, sigma)
    error = max(sigma - low, high - sigma) / ERRORS_IN_95
    estimate = replace(estimate, sigma_low=low, sigma_high=high, sigma_error=error)
    if "correlated" in reference.flags:
        estimate = remarked(estimate, _CORRELATED)

    # A line can be right at the median level and wrong at the others.
    expected = np.sqrt(np.maximum(_sigma_at(reference, levels) ** 2 - less, 0))
    distance = _distance(_on_line(estimate, levels), expected)
    estimate = replace(estimate, diagnostics={**estimate.diagnostics, "from_robust": distance})
    doubt = (ends[1] - ends[0]) / 2 / reference.sigma
    if distance + doubt > OK_WITHIN or error * ERRORS_IN_95 > OK_WITHIN * sigma:
        # Named as a cause where the level's effect alone takes half of what is allowed
        is_constant = not estimate.a and _distance(expected.mean(), expected) > OK_WITHIN / 2
        return remarked(
            estimate,
            *([SIGNAL_DEPENDENT] if is_constant else []),
            Remark(
                "unconfirmed",
                f"Over the plane's levels it is {distance:.0%} ± {doubt:.0%} from robust's figure.",
            ),
        )
    if reference.status != "ok":
        flags = ", ".join(reference.flags)
        return remarked(estimate, Remark("unconfirmed", f"robust doubts the plane: {flags}."))
    return estimate


def _distance(found: Array, expected: Array) -> float:
    """The relative root mean square error (Pyatykh and Hesser, eq. 33)."""
    return float(np.sqrt(np.sum((found - expected) ** 2) / np.sum(expected**2)))


def _sigma_at(reference: Estimate, levels: Array) -> Array:
    if "nonlinear" in reference.flags and len(reference.curve.level):
        return np.interp(levels, reference.curve.level, reference.curve.sigma)
    return _on_line(reference, levels)


def _on_line(estimate: Estimate, levels: Array) -> Array:
    return np.sqrt(np.maximum((estimate.a or 0) * levels + (estimate.b or 0), 0))

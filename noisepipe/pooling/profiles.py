"""The view `profiles`: for each group, the line of its latest steady stretch."""

import math

import numpy as np

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Remark
from noisepipe.common.units import in_users_units
from noisepipe.pooling.bend import is_bent
from noisepipe.pooling.course import Course, Stretch
from noisepipe.pooling.groups import Row
from noisepipe.pooling.line import Pooled, flatness, pooled
from noisepipe.pooling.series import moment

_ALIKE = 1.3  # the ratio within which two intervals are about as wide
_NAME_IT = "Name each instrument with --label or --path-fields."
MIXED = Remark(
    "mixed", f"Its images disagree, so it may hold several detectors or modes. {_NAME_IT}"
)
_UNCERTAIN = Remark("uncertain", f"The interval reaches more than {OK_WITHIN:.0%} from sigma.")
_NARROW = Remark("narrow_range", "The levels are too close to give a slope.", False)
_CORRELATED = Remark("correlated", "The noise is correlated; sigma allows for that.", False)
_NONLINEAR = Remark("nonlinear", "a·x + b does not fit its images.")


def profile_of(course: Course) -> Row:
    stretch = course.stretches[-1]
    planes, line, black_level = stretch.planes, stretch.line, course.series.group["black_level"]
    images = planes.image[planes.starts]
    times = course.series.acquired_at[images]
    row = course.series.group | _line(line) | _reading(stretch)
    remarks = _remarks(course, row)
    row |= {
        "level_min": float(planes.level_min.min()),
        "level_max": float(planes.level_max.max()),
        "images": len(images),
        "planes": len(planes.level),
        "first_at": moment(np.fmin.reduce(times)),
        "last_at": moment(np.fmax.reduce(times)),
        "status": "suspect" if any(remark.doubt for remark in remarks) else "ok",
        "flags": [remark.flag for remark in remarks],
        "message": " ".join(remark.sentence for remark in remarks),
    }
    dark_error = 0 if black_level is None else max(line.errors_at(black_level))
    return row | in_users_units(row, dark_error)


def _line(line: Pooled) -> Row:
    return {
        "a": line.slope,
        "b": float(line.at(0)),
        "a_error": line.slope_error() if line.has_slope else None,
        "b_error": max(line.errors_at(0)),
    }


def _reading(stretch: Stretch) -> Row:
    """At the median level, or where the ground is flat if texture hides the noise there."""
    line, planes = stretch.line, stretch.planes
    level = float(np.median(planes.level))
    if is_bent(planes):
        nearest = np.sort(np.abs(planes.level - level).argsort()[: len(planes.level) // 4 + 1])
        line = pooled(planes.only(nearest))
    usual, flat = (_at(line, x) for x in (level, line.level))
    is_flat_enough = line.has_slope and _reach(usual) < max(OK_WITHIN, _ALIKE * _reach(flat))
    return usual if is_flat_enough else flat


def _at(line: Pooled, level: float) -> Row:
    variance, (below, above) = float(line.at(level)), line.errors_at(level)
    sigma, low, high = (
        math.sqrt(max(variance + ERRORS_IN_95 * side, 0)) for side in (0, -below, above)
    )
    return {
        "level": level,
        "sigma": sigma,
        "sigma_low": low,
        "sigma_high": high,
        "sigma_error": (high - low) / (2 * ERRORS_IN_95),
    }


def _reach(row: Row) -> float:
    sigma = row["sigma"]
    return max(sigma - row["sigma_low"], row["sigma_high"] - sigma) / sigma if sigma else math.inf


def _remarks(course: Course, row: Row) -> list[Remark]:
    series, stretch = course.series, course.stretches[-1]
    planes = stretch.planes
    say = flatness(planes) / planes.width**2
    sentence = f"The noise changed at {series.source(stretch.start)}; this holds from there on."
    changed = Remark("changed", sentence, False)
    if not series.is_named:
        changed = Remark("changed", f"{sentence} It may be another detector. {_NAME_IT}")
    holds = {
        MIXED: course.is_mixed,
        changed: course.steps,
        _UNCERTAIN: _reach(row) > OK_WITHIN,
        _NONLINEAR: is_bent(planes),
        _CORRELATED: say @ planes.correlated > say.sum() / 3,
        _NARROW: not stretch.line.has_slope,
    }
    return [remark for remark, does in holds.items() if does]

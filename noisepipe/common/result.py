"""What every method returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Array = np.ndarray[Any, Any]
Status = Literal["ok", "suspect", "skipped", "failed"]
STATUSES: tuple[Status, ...] = get_args(Status)
OK_WITHIN = 0.1  # of sigma: how far the interval of an `ok` result may reach
ERRORS_IN_95 = 1.96  # standard errors in half a 95% interval


class Curve(NamedTuple):
    """Noise against level. `count` is the number of blocks behind each point."""

    level: Array
    sigma: Array
    count: Array  # type: ignore[assignment]  # the contract's name hides tuple.count


def _no_curve() -> Curve:
    return Curve(np.empty(0), np.empty(0), np.empty(0, np.int64))


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One method's result for one plane: variance = a·x + b, in stored values.

    `sigma` is the noise standard deviation at `level`, the median level of the usable pixels.
    `sigma_low` to `sigma_high` is its 95% interval, from 0 where the data give only an upper bound.
    The `_error` fields are standard uncertainties. All are None where the method has none. A
    `suspect` result has numbers, and `flags` and `message` say why to distrust them; a `skipped`
    one has none. `black_level` repeats what the caller or the file declared.
    """

    status: Status
    a: float | None = None
    b: float | None = None
    level: float | None = None
    sigma: float | None = None
    sigma_low: float | None = None
    sigma_high: float | None = None
    sigma_error: float | None = None
    a_error: float | None = None
    b_error: float | None = None
    flags: tuple[str, ...] = ()
    message: str = ""
    curve: Curve = field(default_factory=_no_curve, repr=False)
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    maps: xr.Dataset | None = field(default=None, repr=False)
    method: str = ""
    black_level: float | None = None


class Remark(NamedTuple):
    """A flag with its sentence. A `doubt` makes the result suspect."""

    flag: str
    sentence: str
    doubt: bool = True


def remarked(estimate: Estimate, *remarks: Remark) -> Estimate:
    """The estimate with the remarks added to its flags, message and status."""
    for flag, sentence, doubt in remarks:
        if flag not in estimate.flags or (doubt and estimate.status == "ok"):
            estimate = replace(
                estimate,
                status="suspect" if doubt and estimate.status == "ok" else estimate.status,
                flags=tuple(dict.fromkeys((*estimate.flags, flag))),
                message=f"{estimate.message} {sentence}".strip(),
            )
    return estimate

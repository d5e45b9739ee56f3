"""The frames of a bounded sample, one at a time, without those that hold no new noise."""

import math
from collections.abc import Iterator

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.plane import Plane
from noisepipe.estimators.sample import CONSTANT, NO_DATA, with_missing_as_nan

# 60 pixels of each 64: the NaN between patches keeps neighbours from spanning two.
_PATCH, _PITCH = 60, 64
_NOT_BY_CHANCE = 1e-4
UNCHANGED = ("no_noise", "The frames do not differ, or too few pixels are usable.")

Lattices = tuple[Array, Array]  # the plane's row and column for each of the sample's; -1 in a gap


def lattices(height: int, width: int, budget: int) -> Lattices:
    """The frame itself if it is small enough, else patches spread evenly over it."""
    short, long = sorted((height, width))
    across = min(short, max(math.isqrt(budget * short // long), 2 * _PITCH))
    rooms = (across, budget // across) if height == short else (budget // across, across)
    return _lattice(height, rooms[0]), _lattice(width, rooms[1])


def _lattice(length: int, room: int) -> Array:
    if length <= room:
        return np.arange(length)
    starts = np.linspace(0, length - _PATCH, max(room // _PITCH, 1)).astype(int)
    within = np.arange(_PITCH)
    return np.where(within < _PATCH, starts[:, None] + within, -1).ravel()


def is_chance(agreement: float, pixels: int) -> bool:
    """Whether so many pixels may all stay the same, where each does with this probability.
    They do among sparse counts, and leaving them out would raise the variance."""
    return bool(agreement**pixels > _NOT_BY_CHANCE)


def fresh_frames(plane: Plane, where: Lattices) -> Iterator[tuple[int, Array]]:
    """Each frame with its index and NaN for what is missing, unless it is blank or a repeat."""
    nodata, _ = plane.limits.bounds(plane.dtype)
    last, reason = None, NO_DATA
    same, compared = 0, 1
    for index, pixels in enumerate(plane.frames(*map(np.maximum.accumulate, where))):
        frame = with_missing_as_nan(pixels, nodata)
        frame[where[0] < 0] = frame[:, where[1] < 0] = np.nan
        present = int(np.count_nonzero(frame == frame))
        if not present:
            continue
        equal = 0 if last is None else int(np.count_nonzero(frame == last))
        blank = present > 1 and np.nanmin(frame) == np.nanmax(frame)
        if not blank and equal < present:
            same, compared = same + equal, compared + present * (last is not None)
        elif not is_chance(same / compared, present - int(blank)):
            reason = CONSTANT
            continue
        last = frame
        yield index, frame
    if last is None:
        raise NothingToMeasure(*reason)

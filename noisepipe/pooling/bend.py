"""A series whose noise follows no line, made comparable all the same."""

import numpy as np

from noisepipe.pooling.series import Planes

_FLAGGED = 0.15  # of the planes: one that spans few levels cannot see a curve bend
_IN_A_BIN, _MOST_BINS = 6, 20
_BETWEEN_BINS = 0.3  # of the change from bin to bin is how far a straight join may miss


def is_bent(planes: Planes) -> bool:
    return bool(planes.nonlinear.mean() > _FLAGGED)


def straightened(planes: Planes) -> Planes:
    """With each variance over that of the planes of about the same level, so that the line is flat."""
    level, own = planes.level, np.log(planes.variance)
    bins = np.array_split(level.argsort(), int(np.clip(len(level) // _IN_A_BIN, 1, _MOST_BINS)))
    levels, usual = (np.array([np.median(v[members]) for members in bins]) for v in (level, own))
    changes = np.abs(np.diff(usual, prepend=usual[0], append=usual[-1]))
    doubt = _BETWEEN_BINS * changes[levels.searchsorted(level)]
    miss = own - np.interp(level, levels, usual)
    doubt = np.where((level < levels[0]) | (level > levels[-1]), np.abs(miss), doubt)
    unknown = np.full(len(level), np.nan)
    return planes._replace(
        variance=np.exp(miss + np.median(own)),
        below=np.hypot(planes.below, doubt),
        above=np.hypot(planes.above, doubt),
        pivot_variance=unknown,
        slope_error=unknown,
    )

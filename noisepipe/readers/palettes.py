"""Whether values with a palette are light levels."""

import numpy as np

from noisepipe.common.result import Array

_LEAST_GREY = 0.75  # of a ramp's entries; a microscope keeps the others for its annotations


def palette_reason(colours: Array) -> str:
    """Why they are not, for entries × RGB. A look-up table that rises steadily is no graphic."""
    colours = colours.astype(int)
    is_grey = np.ptp(colours, axis=1) == 0
    is_ramp = (
        is_grey.mean() >= _LEAST_GREY and np.mean(np.diff(colours[is_grey, 0]) > 0) > _LEAST_GREY
    )
    if len(colours) >= 256 and (is_ramp or np.all(np.diff(colours.sum(axis=1)) >= 0)):
        return ""
    return "The values are indices into a palette, not light levels."

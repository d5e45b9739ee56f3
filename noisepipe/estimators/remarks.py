"""The remarks that several methods make."""

from noisepipe.result import Remark

NARROW_RANGE = Remark("narrow_range", "The levels are too close to give a slope.", doubt=False)
NONLINEAR = Remark("nonlinear", "a·x + b does not fit the curve: use the curve.")
TEXTURED = Remark("textured", "No part of the plane is flat: the figure is an upper bound.")
NOT_CONVERGED = Remark("not_converged", "The iteration did not settle.")

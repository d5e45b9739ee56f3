"""The remarks that several methods make."""

from noisepipe.common.result import Remark

DOUBTFUL = 0.04  # an error of σ from which 10% is within 2.5 standard errors

FEW_BLOCKS = Remark("few_blocks", "The figure rests on few blocks: see sigma_error.")
NARROW_RANGE = Remark("narrow_range", "The levels are too close to give a slope.", doubt=False)
NONLINEAR = Remark("nonlinear", "a·x + b does not fit the curve: use the curve.")
SIGNAL_DEPENDENT = Remark(
    "signal_dependent", "The noise changes with the level, and this method takes it as constant."
)
TEXTURED = Remark("textured", "No part of the plane is flat: texture may have entered the figure.")
NOT_CONVERGED = Remark("not_converged", "The iteration did not settle.")

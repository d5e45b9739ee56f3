"""`make fit` writes the fitted numbers of `robust`, from seeds and the simulator alone.

examples  simulated planes as `robust` sees them, with their truth
rows      those as columns of numbers
training  the losses, and gradient descent on them
steps     all of it in order
"""

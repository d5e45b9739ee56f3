"""The noise-informative maps of Uss et al., EURASIP J. on Advances in Signal Processing, 2011."""

"""The default method. docs/methods/robust.md explains it; the steps are, in order:

sample       a bounded part of the plane, with its flattest ground
values       its scale, step, limits and fill
blocks       the DCT power of its 8×8 blocks; `mosaic` finds a 2×2 pattern in it
ground       the blocks that hold noise, in level bins
tiers        each bin's spectrum, from its flattest blocks to all; `evenness` compares lines
siblings     which of them to use; `cancel` takes the scene off with them
pixels       what of those a plane works out once, for all whose sibling it is
evidence     all those together, for the plane alone and for the residual
features     the tiers, free of scale
network      the posterior of each bin's variance
judge        the probability that the residual is right, and not the plane alone
belief       those three together
analysis     from a plane to its beliefs, which `tails` builds on too
robust       the result: its `interval`, `curve`, `diagnostics` and `remarks`
"""

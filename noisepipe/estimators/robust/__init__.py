"""The default method. docs/methods/robust.md explains it; the steps are, in order:

sample    a bounded mosaic of the plane, in one pass
values    its scale and its clipping limits
blocks    the DCT power of its 8×8 blocks, and their means over five bands
flatness  a weight for each block, from its neighbours
spectrum  whether the noise is white, and what texture looks like
fits      noise apart from texture: in the spectrum, and at each level
solve     the last three and the line, repeated with clipping and saturation left out
analysis  all of those together, which `tails` builds on too
measure   the result and its uncertainty, with the flags from `remarks`
"""

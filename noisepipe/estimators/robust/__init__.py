"""The default method. docs/methods/robust.md explains it; the steps are, in order:

sample    a bounded mosaic of the plane, in one pass
values    its scale and its clipping limits
blocks    the DCT power of its 8×8 blocks, and their means over five bands
flatness  a weight for each block, from its neighbours
spectrum  whether the noise is white, and what texture looks like
fits      noise apart from texture: in the spectrum, at each level, and as a line
solve     those steps together, with clipping and saturation left out
measure   the result and its uncertainty, with the flags from `remarks`
"""

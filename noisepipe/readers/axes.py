"""Axes as the user names them, such as `t,c:2,y,x`, in place of the reader's."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations, pairwise
from math import prod
from typing import Any

import numpy as np

from noisepipe.common.errors import SourceError
from noisepipe.common.result import Array
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.lazy import Box, Lazy

Group = dict[str, int]  # the names and lengths that one stored axis stands for, the slowest first

_AXIS = re.compile(r"([a-z][a-z0-9_]*)(?::([1-9][0-9]*))?")
_READ_THROUGH = 4  # a gap of fewer planes costs less than another read


def parsed_axes(text: str) -> dict[str, int | None]:
    """Each name with its length, where one is given."""
    axes: dict[str, int | None] = {}
    for item in text.lower().replace(" ", "").split(","):
        if not (found := _AXIS.fullmatch(item)):
            raise ValueError(f"{item!r} in {text!r} is not an axis, such as t or c:2")
        if found[1] in axes:
            raise ValueError(f"{text!r} names {found[1]} twice")
        axes[found[1]] = int(found[2]) if found[2] else None
    if not {"y", "x"} <= axes.keys():
        raise ValueError(f"{text!r} must name y and x, as in t,y,x")
    return axes


def axes_text(axes: dict[str, Any]) -> str:
    return ",".join(f"{name}:{length}" if length else name for name, length in axes.items())


def with_axes(images: list[Image], axes: str) -> list[Image]:
    """Of several images, those that the axes fit take them."""
    named = [_named(image, axes) if image.masks is None else None for image in images]
    if images and not any(named):
        shapes = dict.fromkeys(
            f"{tuple(_long(image).values())}, read as {','.join(_long(image))}"
            for image in images
            if image.masks is None
        )
        message = f"--axes {axes} does not fit its shape, which is {'; or '.join(shapes)}"
        raise SourceError(f"{message} (axes of length 1 are left out)", "wrong_axes")
    return [new or old for new, old in zip(named, images, strict=True)]


def _long(image: Image) -> dict[str, int]:
    return {dim: size for dim, size in image.sizes.items() if size > 1}


def _named(image: Image, axes: str) -> Image | None:
    if image.named_axes == axes:  # a copy that was made with them
        return image
    wanted, long = parsed_axes(axes), _long(image)
    fit = next(_groupings(wanted, list(long.values())), None)
    if fit is None:
        return None
    groups = {dim: {} if dim in wanted else {dim: 1} for dim in image.dims}
    groups |= dict(zip(long, fit, strict=True))
    pixels, native = image.pixels, image.native_chunks
    for axis, group in reversed(list(enumerate(groups.values()))):
        if len(group) != 1:
            lengths = tuple(group.values())
            shape = (*pixels.shape[:axis], *lengths, *pixels.shape[axis + 1 :])
            pixels = Lazy(shape, pixels.dtype, partial(_unravelled, pixels, axis, lengths))
    chunks = [
        native[dim] if len(group) == 1 else length if native[dim] >= image.sizes[dim] else 1
        for dim, group in groups.items()
        for length in group.values()
    ]
    dims = tuple(name for group in groups.values() for name in group)
    renamed = {dim: next(iter(group)) for dim, group in groups.items() if len(group) == 1}
    layout = {"pixels": pixels, "dims": dims, "chunks": tuple(chunks), "named_axes": axes}
    return image.model_copy(update=layout | _still_true(image, renamed))


def _groupings(wanted: dict[str, int | None], shape: Sequence[int]) -> Iterator[list[Group]]:
    """The ways to deal the names out to the stored axes. First come those in which a name with a
    length splits the axis of the name before it."""
    names = list(wanted)
    every = combinations(range(1, len(names)), len(shape) - 1) if shape else ()
    for cuts in sorted(every, key=lambda cuts: sum(bool(wanted[names[i]]) for i in cuts)):
        runs = (names[start:stop] for start, stop in pairwise((0, *cuts, len(names))))
        groups = [
            _group({name: wanted[name] for name in run}, size)
            for run, size in zip(runs, shape, strict=True)
        ]
        if all(groups):
            yield groups


def _group(lengths: dict[str, int | None], size: int) -> Group:
    """Empty if the names cannot share an axis of this size."""
    known = [length for length in lengths.values() if length]
    group = {name: length or size // prod(known) for name, length in lengths.items()}
    splits_the_plane = len(group) > 1 and not group.keys().isdisjoint("yx")
    fits = len(group) - len(known) <= 1 and prod(group.values()) == size
    return group if fits and not splits_the_plane else {}


def _unravelled(pixels: Any, axis: int, lengths: tuple[int, ...], box: Box) -> Array:
    before, own, after = box[:axis], box[axis : axis + len(lengths)], box[axis + len(lengths) :]
    wanted = np.arange(prod(lengths)).reshape(lengths)[own]
    flat = np.ravel(wanted)
    runs = np.split(flat, np.flatnonzero(np.diff(flat) > _READ_THROUGH) + 1)
    blocks = [
        np.take(pixels[(*before, slice(int(run[0]), int(run[-1]) + 1), *after)], run - run[0], axis)
        for run in runs
    ]
    block = np.concatenate(blocks, axis) if blocks[1:] else blocks[0]
    return block.reshape(*block.shape[:axis], *np.shape(wanted), *block.shape[axis + 1 :])


def _still_true(image: Image, renamed: dict[str, str]) -> dict[str, Any]:
    """What a file says of an axis holds only while that axis keeps its meaning."""
    kept = {dim for dim, name in renamed.items() if dim == name}
    spacing = {dim: step for dim, step in image.spacing.items() if dim in kept}
    alpha = image.alpha and image.alpha[0] in renamed and (renamed[image.alpha[0]], image.alpha[1])
    update: dict[str, Any] = {
        "assumed": "",
        "is_doubtful": False,
        "spacing": spacing,
        "alpha": alpha or None,
    }
    if "c" not in kept and image.channels:
        first, *others = (channel.model_dump() for channel in image.channels)
        shared = {
            key: value for key, value in first.items() if all(o[key] == value for o in others)
        }
        update |= {"channels": [], "facts": Facts(**shared).over(image.facts)}
    if "t" not in kept:
        update["seconds"] = []
    if not {"y", "x"} <= kept:
        update |= {"mosaic": [], "crs": "", "transform": None, "bbox": None}
    return update

"""Opening a source or its copy, with the axes that the user gave."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from noisepipe.measuring.spool import spooled
from noisepipe.planning.jobs import Context, File, Job
from noisepipe.readers.axes import with_axes
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.registry import open_source

_kept: dict[tuple[File, int | None], tuple[ExitStack, list[Image]]] = {}


@contextmanager
def opened(file: File, context: Context) -> Iterator[list[Image]]:
    with ExitStack() as stack:
        if file.from_store and file.store and context.workspace:
            from noisepipe.store.read import read_copy

            images = read_copy(context.workspace.root / file.store)
        else:
            images = stack.enter_context(open_source(file.location, context.max_pixels))
        images = with_axes(images, file.axes) if file.axes else images
        if file.facts and images:
            images = [_described(images[0], json.loads(file.facts)), *images[1:]]
        yield images


def _described(image: Image, bands: list[dict[str, Any]]) -> Image:
    """With what its STAC item says, over what it says itself."""
    stated, count = [Facts(**band) for band in bands], image.sizes.get("c", 1)
    if len(stated) != count:  # then only what holds for every band can be used
        stated = [Facts(instrument=stated[0].instrument, acquired_at=stated[0].acquired_at)] * count
    own = [*image.channels, *[Facts()] * count]
    channels = [facts.over(old) for facts, old in zip(stated, own, strict=False)]
    time = Facts(acquired_at=stated[0].acquired_at)
    return image.model_copy(update={"channels": channels, "facts": time.over(image.facts)})


@contextmanager
def opened_for(job: Job, context: Context) -> Iterator[list[Image]]:
    """A source stays open from one of its parts to the next: a long TIFF takes seconds to open."""
    key = job.file, job.attempt
    with ExitStack() as stack:
        for other in _kept.keys() - {key}:
            _kept.pop(other)[0].close()
        if key in _kept:
            earlier, images = _kept.pop(key)
            stack.enter_context(earlier)
        else:
            images = spooled(stack.enter_context(opened(job.file, context)), job.file, job, context)
        yield images
        if job.part and not job.from_store:
            _kept[key] = stack.pop_all(), images

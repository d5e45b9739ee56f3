"""Opening a source or its copy, with the axes that the user gave."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from noisepipe.planning.jobs import Context, File, Job
from noisepipe.readers.axes import with_axes
from noisepipe.readers.image import Image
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
        yield with_axes(images, file.axes) if file.axes else images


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
            images = stack.enter_context(opened(job.file, context))
        yield images
        if job.part and not job.from_store:
            _kept[key] = stack.pop_all(), images

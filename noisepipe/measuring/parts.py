"""How a large source is cut into parts. Sizes count in chunks, and no size changes a result."""

import hashlib
from collections.abc import Iterator, Sequence
from math import ceil, prod
from typing import NamedTuple

from noisepipe.measuring.ingest import Ingest
from noisepipe.planning.jobs import Context, Job, Part
from noisepipe.readers.image import Image
from noisepipe.store.layout import chunk_sizes, is_one_piece

# At the default chunk a part lasts about two seconds, which is all that a kill costs a worker.
_PART = 32
_PER_PLANE = 1 / 16  # what measuring a plane costs besides its pixels
_STORE_PART = 4
_HUGE_PLANE = 16
_FEWEST, _MOST = 2, 2000  # parts

Pieces = tuple[tuple[int, range], ...]


class _Units(NamedTuple):
    """An image's slabs or regions."""

    image: int
    number: int
    cost: float  # of each


def is_copied_first(job: Job, context: Context, images: Sequence[Image]) -> bool:
    """Whether it is measured from its copy: so as to be spread, or to be decoded only once."""
    if job.from_store or not (job.make_copy or job.store):
        return False
    if any(_is_for_the_cluster(job, context, image) for image in images):
        return True
    size = sum(image.nbytes for image in images)
    if job.reads_neighbours and size > context.small_member and job.size < size:  # compressed
        return True
    return any(map(is_one_piece, images)) and _is_long(_slabs(job, context, images))


def store_parts(context: Context, images: Sequence[Image]) -> list[Part]:
    if any(image.native_chunks == image.sizes for image in images):
        return []
    units = []
    for number, image in enumerate(images):
        count = len(Ingest(images, number, context.chunk).regions)
        units.append(_Units(number, count, _in_chunks(image, context) / max(count, 1)))
    return [Part("store", pieces) for pieces in _cut(units, _STORE_PART)]


def measure_parts(job: Job, context: Context, images: Sequence[Image]) -> list[Part]:
    """None for a source that is done in one go."""
    if not context.workspace or (not job.from_store and any(map(is_one_piece, images))):
        return []
    if not (job.make_copy or any(not task.method.over_frames for task in job.tasks)):
        return []
    slabs = _slabs(job, context, images)
    huge = {
        number
        for number, image in enumerate(images)
        if job.from_store
        and _is_for_the_cluster(job, context, image)
        and Ingest(images, number, context.chunk).windowed
    }
    if not (huge or _is_long(slabs)):
        return []
    parts = [Part("measure", cut) for cut in _cut([s for s in slabs if s.image not in huge], _PART)]
    parts += [
        Part("spread", cut) for cut in _cut([s for s in slabs if s.image in huge], _HUGE_PLANE)
    ]
    if len(parts) < _FEWEST and not huge:
        return []
    return [part._replace(name=_name(job, context, part)) for part in parts]


def _is_for_the_cluster(job: Job, context: Context, image: Image) -> bool:
    """Not with siblings in other files, whose decoders must not run in Dask's own workers."""
    sizes = image.sizes
    return (
        context.on_cluster
        and sizes["y"] * sizes["x"] >= _HUGE_PLANE * context.chunk**2
        and any(not task.method.over_frames for task in job.tasks)
        and not job.reads_neighbours
    )


def _in_chunks(image: Image, context: Context) -> float:
    return prod(image.sizes.values()) / context.chunk**2


def _slabs(job: Job, context: Context, images: Sequence[Image]) -> list[_Units]:
    units = []
    for number, image in enumerate(images):
        sizes = {dim: size for dim, size in image.sizes.items() if dim not in ("y", "x")}
        chunks = chunk_sizes(image, context.chunk)
        count = prod(ceil(size / chunks[dim]) for dim, size in sizes.items())
        cost = _in_chunks(image, context) + prod(sizes.values()) * _PER_PLANE / job.selection.every
        units.append(_Units(number, count, cost / max(count, 1)))
    return units


def _is_long(slabs: Sequence[_Units]) -> bool:
    return sum(one.number * one.cost for one in slabs) >= _FEWEST * _PART


def _cut(units: Sequence[_Units], size: float) -> Iterator[Pieces]:
    """Into runs of about equal cost."""
    total = sum(one.number * one.cost for one in units)
    size = total / min(max(round(total / size), 1), _MOST)
    pieces: list[tuple[int, range]] = []
    room = size
    for image, count, cost in units:
        start = 0
        while start < count:
            stop = min(start + max(round(room / cost), 1), count) if cost else count
            pieces.append((image, range(start, stop)))
            room, start = room - (stop - start) * cost, stop
            if room < cost / 2:
                yield tuple(pieces)
                pieces, room = [], max(room + size, 0)
    if pieces:
        yield tuple(pieces)


def _name(job: Job, context: Context, part: Part) -> str:
    """Equal names hold equal rows."""
    settings = [task.columns | job.membership.columns(task) for task in job.tasks]
    basis = (job.file[2:], job.path, context.chunk, settings, part.pieces)
    return f"{hashlib.sha256(ascii(basis).encode()).hexdigest()[:32]}.parquet"

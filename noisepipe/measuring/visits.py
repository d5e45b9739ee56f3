"""The walk over an image's slabs, in which each plane meets its siblings.

A visit holds its own slab and those of its planes' siblings, and nothing else holds any. So a slab is
decoded when a visit first needs it, and freed when the last one that does is over.
"""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from noisepipe import engine
from noisepipe.common.errors import SourceError
from noisepipe.common.result import Estimate
from noisepipe.common.validation import Checked
from noisepipe.estimators.method import Method
from noisepipe.estimators.plane import Plane
from noisepipe.measuring.ingest import Ingest, Slab
from noisepipe.measuring.planes import PlaneAt, Planes
from noisepipe.measuring.siblings import Siblings

log = logging.getLogger("noisepipe")


@dataclass(frozen=True)
class Visit:
    number: int  # the slab's place in the order of the image's axes
    slab: Slab
    around: list[Slab]
    planes: Planes
    siblings: Siblings

    def subjects(self) -> Iterator["Subject"]:
        return (Subject(plane, self) for plane in self.planes.within(self.slab.spans))

    def slab_of(self, index: Mapping[str, int]) -> Slab:
        return next(slab for slab in (self.slab, *self.around) if slab.holds(index))


def visits(ingest: Ingest, planes: Planes, with_siblings: bool) -> Iterator[Visit]:
    siblings = Siblings(ingest.image, with_siblings)
    waiting = deque(_planned(ingest, planes, siblings))
    while waiting:
        yield waiting.popleft()


def _planned(ingest: Ingest, planes: Planes, siblings: Siblings) -> list[Visit]:
    def corner(spans: Mapping[str, slice], **moved: int) -> tuple[int, ...]:
        return tuple(moved.get(dim, span.start) for dim, span in spans.items())

    slabs = {corner(spans): Slab(ingest, spans) for spans in ingest.slab_spans()}

    def around(spans: Mapping[str, slice]) -> Iterator[Slab]:
        for dim in siblings.counts:
            reach, step = siblings.reach(dim, spans[dim]), ingest.chunks[dim]
            for start in range(reach.start // step * step, reach.stop, step):
                yield slabs[corner(spans, **{dim: start})]

    # The siblings' axes run fastest, so that the visits which share a slab follow each other.
    slow = [dim for dim in ingest.image.dims if dim not in ("y", "x", *siblings.counts)]
    order = [*slow, *reversed(siblings.counts)]
    planned = [
        Visit(number, slab, list(around(slab.spans)), planes, siblings)
        for number, slab in enumerate(slabs.values())
    ]
    return sorted(planned, key=lambda visit: [visit.slab.spans[dim].start for dim in order])


@dataclass
class Subject:
    """One plane to measure. Nothing is read until it is used."""

    plane: PlaneAt
    visit: Visit

    @cached_property
    def pixels(self) -> Any:
        return self.visit.slab.pixels(self.plane.index, self.plane.window)

    def estimate(self, method: Method, options: Checked, threads: int | None = None) -> Estimate:
        """A sibling that cannot be read is left out. If it is wanted itself, its own visit fails."""
        pixels, visit = self.pixels, self.visit
        indices = visit.siblings.of(self.plane.index) if method.uses_siblings else ()
        offered = [(visit.slab_of(index), index) for index in indices]
        while True:
            offered = [(slab, index) for slab, index in offered if not slab.has_failed]
            try:
                siblings = [self._sibling(slab, index, threads) for slab, index in offered]
                return method.estimate(
                    engine.plane_of(pixels, self.plane.limits, threads, siblings), options
                )
            except SourceError:  # a large sibling is read only as the method asks
                if not any(slab.has_failed for slab, _ in offered):
                    raise
                log.debug("a sibling of %s is unreadable", self.plane.address, exc_info=True)

    def _sibling(self, slab: Slab, index: dict[str, int], threads: int | None) -> Plane:
        limits = self.visit.planes.limits(index, self.plane.site)
        return engine.plane_of(slab.pixels(index, self.plane.window), limits, threads)

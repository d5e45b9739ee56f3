"""The walk over an image's slabs, in which each plane meets its siblings.

A visit holds its own slab and those of its planes' siblings, and nothing else holds any. So a slab is
decoded when a visit first needs it, and freed when the last one that does is over.
"""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

from noisepipe import engine
from noisepipe.common.errors import SourceError
from noisepipe.common.result import Estimate
from noisepipe.common.validation import Checked
from noisepipe.estimators.method import Method
from noisepipe.estimators.plane import Plane
from noisepipe.measuring.ingest import Ingest, Slab
from noisepipe.measuring.planes import PlaneAt, Planes
from noisepipe.measuring.siblings import Siblings
from noisepipe.planning.jobs import File

log = logging.getLogger("noisepipe")


class _Offer(NamedTuple):
    slab: Slab
    at: Mapping[str, int]
    planes: Planes


@dataclass(frozen=True)
class Visit:
    slab: Slab
    around: list[Slab]
    borrowed: dict[File, tuple[Slab, Planes]]  # the same slab of other members of the set
    planes: Planes
    siblings: Siblings

    @property
    def corner(self) -> list[int]:
        return [span.start for span in self.slab.spans.values()]

    def subjects(self) -> Iterator["Subject"]:
        return (Subject(plane, self) for plane in self.planes.within(self.slab.spans))

    def offers(self, own: Mapping[str, int]) -> Iterator[_Offer]:
        for file, index in self.siblings.of(own):
            if file is None:
                slab = next(slab for slab in (self.slab, *self.around) if slab.holds(index))
                yield _Offer(slab, index, self.planes)
            elif file in self.borrowed:
                yield _Offer(self.borrowed[file][0], index, self.borrowed[file][1])


def visits(
    ingest: Ingest,
    planes: Planes,
    siblings: Siblings,
    others: Mapping[File, tuple[Ingest, Planes]],
    numbers: range | None = None,
) -> Iterator[Visit]:
    """All of them, or those of one part. Slabs beyond the part are read, but not stored."""
    waiting = deque(_planned(ingest, planes, siblings, others, numbers))
    while waiting:
        yield waiting.popleft()


def _planned(
    ingest: Ingest,
    planes: Planes,
    siblings: Siblings,
    others: Mapping[File, tuple[Ingest, Planes]],
    numbers: range | None,
) -> Iterator[Visit]:
    spans = {dim: ingest.spans(dim) for dim in ingest.image.dims if dim not in ("y", "x")}
    # The siblings' axes run fastest, so that the visits which share a slab follow each other.
    fastest_first = [*siblings.counts, *(d for d in reversed(spans) if d not in siblings.counts)]
    lengths = [len(spans[dim]) for dim in fastest_first]
    strides = {dim: prod(lengths[:i]) for i, dim in enumerate(fastest_first)}
    own = range(prod(lengths)) if numbers is None else numbers
    slabs: dict[int, Slab] = {}

    def slab(number: int) -> Slab:
        if number not in slabs:
            at = {dim: along[number // strides[dim] % len(along)] for dim, along in spans.items()}
            slabs[number] = Slab(ingest, at, stores=number in own)
        return slabs[number]

    def around(number: int) -> Iterator[Slab]:
        for dim in siblings.counts:
            span, step = slab(number).spans[dim], ingest.chunks[dim]
            reach = siblings.reach(dim, span)
            for i in range(reach.start // step, reach[-1] // step + 1):
                yield slab(number + (i - span.start // step) * strides[dim])

    for number in own:
        at = slab(number).spans
        borrowed = {file: (Slab(other, at), its) for file, (other, its) in others.items()}
        yield Visit(slab(number), list(around(number)), borrowed, planes, siblings)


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
        pixels, kept = self.pixels, self.visit.slab.kept(self.plane.index, self.plane.site)
        offered = list(self.visit.offers(self.plane.index)) if method.uses_siblings else []
        while True:
            offered = [offer for offer in offered if not offer.slab.has_failed]
            try:
                siblings = [self._sibling(offer, threads) for offer in offered]
                plane = engine.plane_of(pixels, self.plane.limits, threads, siblings, kept)
                return method.estimate(plane, options)
            except SourceError:  # a large sibling is read only as the method asks
                if not any(offer.slab.has_failed for offer in offered):
                    raise
                log.debug("a sibling of %s is unreadable", self.plane.address, exc_info=True)

    def _sibling(self, offer: _Offer, threads: int | None) -> Plane:
        limits = offer.planes.limits(offer.at, self.plane.site)
        pixels = offer.slab.pixels(offer.at, self.plane.window)
        return engine.plane_of(
            pixels, limits, threads, kept=offer.slab.kept(offer.at, self.plane.site)
        )

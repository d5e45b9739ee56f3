"""An image's planes: which are wanted, where each lies, and what its row says of it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import accumulate, product
from typing import Any

import numpy as np

from noisepipe.catalog.schema import BOX_SIDES, Row
from noisepipe.estimators.plane import Limits
from noisepipe.planning.jobs import Job
from noisepipe.readers.image import Facts, Image, Site

FRAME_DIMS = ("t", "frame")
_LIGHT = re.compile(r"reflectance|radiance|w.*sr", re.IGNORECASE)  # units whose zero is darkness
_ORDER = ("series", "t", "frame", "z")
_WHOLE_PLANE = Site(row=0, column=0, period=1, facts=Facts())


@dataclass(frozen=True)
class PlaneAt:
    index: dict[str, int]  # along every axis but y and x
    site: int  # in the mosaic; 0 without one
    window: tuple[slice, slice]
    limits: Limits
    columns: Row
    address: dict[str, int]  # the parts of its name


def planes_of(images: Sequence[Image], job: Job) -> Iterator["Planes"]:
    """One for each image. Where a source has several series, they are numbered through."""
    counts = [image.sizes.get("series", 1) * (image.masks is None) for image in images]
    *firsts, total = accumulate(counts, initial=0)
    for image, first in zip(images, firsts, strict=True):
        yield Planes(image, {"series": first} if total > 1 else {}, job)


class Planes:
    def __init__(self, image: Image, origin: dict[str, int], job: Job) -> None:
        self.image = image
        self._sizes = image.sizes
        self._selection = job.selection
        self._labels = image.labels | job.labels
        self._labelled = job.labelled
        # A set's axis counts only where the file has none of its own by that name.
        member, own = job.membership, {dim for dim, size in self._sizes.items() if size > 1}
        position = {dim: i for dim, i in member.position.items() if dim not in own}
        self._origin = origin | image.origin | position
        self._in_set = (
            Facts(channel=member.place.keys["c"]) if member.place and "c" in position else None
        )
        self.frames_are_files = "t" not in own and bool(member.frames or member.neighbours.get("t"))
        self._named = own | set(self._origin)
        if image.mosaic:
            self._named.add("c")
        self._described: dict[tuple[int, int], tuple[Any, Limits, Row]] = {}

    def within(self, slab: Mapping[str, slice]) -> Iterator[PlaneAt]:
        image = self.image
        if image.masks is not None:
            return
        for values in product(*(range(span.start, span.stop) for span in slab.values())):
            index = dict(zip(slab, values, strict=True))
            if image.alpha and index.get(image.alpha[0]) == image.alpha[1]:
                continue
            at = {d: index.get(d, 0) + self._origin.get(d, 0) for d in (*index, *self._origin)}
            if any(at.get(dim, 0) % self._selection.every for dim in FRAME_DIMS):
                continue
            for site in range(len(image.mosaic) or 1):
                if image.mosaic:
                    at = at | {"c": site}
                plane = self._plane(index, at, site)
                if self._is_wanted(plane.columns):
                    yield plane

    def every(self) -> Iterator[PlaneAt]:
        return self.within(self._spans())

    def _spans(self) -> dict[str, slice]:
        return {dim: slice(0, size) for dim, size in self._sizes.items() if dim not in ("y", "x")}

    def limits(self, index: Mapping[str, int], site: int) -> Limits:
        """Of any plane, wanted or not."""
        return self._description(index, site)[1]

    @property
    def frame_dim(self) -> str | None:
        if self.frames_are_files:
            return "t"
        return next((dim for dim in FRAME_DIMS if self._sizes.get(dim, 1) > 1), None)

    def time_series(self) -> Iterator[PlaneAt]:
        """The first frame of each, named without its frame."""
        spans, dim = self._spans(), self.frame_dim or ""
        if not self.frames_are_files:
            first = -self._origin.get(dim, 0) % self._selection.every
            spans[dim] = slice(first, first + 1)
        for plane in self.within(spans):
            address = {key: i for key, i in plane.address.items() if key != dim}
            columns = plane.columns | {"plane": plane_name(address), "t": address.get("t")}
            yield replace(plane, address=address, columns=columns)

    def _is_wanted(self, columns: Row) -> bool:
        wanted = {str(channel).lower() for channel in self._selection.channels}
        names = {str(columns["c"] or 0), str(columns["channel"]).lower()}
        return not wanted or not wanted.isdisjoint(names)

    def _plane(self, index: dict[str, int], at: dict[str, int], site: int) -> PlaneAt:
        window, limits, columns = self._description(index, site)
        order = [*_ORDER, *sorted(at.keys() - {*_ORDER, "c", "sample"}), "c", "sample"]
        address = {dim: at[dim] for dim in order if dim in at and dim in self._named}
        columns = columns | {dim: at.get(dim) for dim in ("series", "t", "z", "c")}
        columns["plane"] = plane_name(address)
        seconds = self.image.seconds[index["t"] : index["t"] + 1] if "t" in index else []
        if columns["acquired_at"] and seconds and seconds[0] and abs(seconds[0]) < 1e9:
            columns["acquired_at"] += timedelta(seconds=seconds[0])
        return PlaneAt(index, site, window, limits, columns, address)

    def _description(self, index: Mapping[str, int], site: int) -> tuple[Any, Limits, Row]:
        key = (index.get("c", 0), site)
        if key not in self._described:
            sites = self.image.mosaic or [_WHOLE_PLANE]
            self._described[key] = self._describe(key[0], sites[site])
        return self._described[key]

    def _describe(self, channel: int, site: Site) -> tuple[Any, Limits, Row]:
        facts = site.facts.over(self.image.facts)
        if channel < len(self.image.channels):
            facts = self.image.channels[channel].over(facts)
        if self._in_set:
            facts = facts.over(self._in_set)
        chosen = self._selection
        given = Facts(
            nodata=chosen.nodata, white_level=chosen.saturation, black_level=chosen.black_level
        ).over(self._labelled)
        if given.channel and (self._sizes.get("c", 1) > 1 or self.image.mosaic):
            # One label must not make several channels one.
            given = Facts(channel=f"{given.channel} {facts.channel or channel}").over(given)
        facts = given.over(facts)
        if facts.black_level is None and _LIGHT.search(facts.unit or ""):
            facts = Facts(black_level=0 - (facts.offset or 0) / (facts.scale or 1)).over(facts)
        height, width = self._sizes["y"], self._sizes["x"]
        left, top, across, down = chosen.region or (0, 0, width, height)
        window = tuple(
            slice(start + (first - start) % site.period, start + length, site.period)
            for first, start, length in ((site.row, top, down), (site.column, left, across))
        )
        columns = facts.model_dump() | {
            "height": len(range(site.row, height, site.period)),
            "width": len(range(site.column, width, site.period)),
            "dtype": np.dtype(self.image.pixels.dtype).name,
            "labels": self._labels,
            "pixel_size": self.image.spacing.get("x"),
            "bbox": self.image.bbox and dict(zip(BOX_SIDES, self.image.bbox, strict=True)),
        }
        return window, Limits(facts.nodata, facts.white_level, facts.black_level), columns


def channel_names(image: Image) -> list[str]:
    stated = (image.facts, *image.channels, *(site.facts for site in image.mosaic))
    return [facts.channel for facts in stated if facts.channel]


def plane_name(address: Mapping[str, int]) -> str:
    return ",".join(f"{dim}={i}" for dim, i in address.items())

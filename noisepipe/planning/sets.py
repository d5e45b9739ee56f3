"""Which sources make one image, and where each lies in it."""

import logging
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from noisepipe.common.location import Location
from noisepipe.planning.jobs import MOST_SIBLINGS, File, Job, Membership, Place
from noisepipe.planning.settings import SET_AXES
from noisepipe.readers.products import band_place

log = logging.getLogger("noisepipe")

_OME = re.compile(r"\.ome\.(tiff?|tf[28]|btf)$", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_MOST_RIVALS = 4


def pattern_place(pattern: str | None, path: str, source: str) -> Place | None:
    """The set's name is the source's, with each axis in braces."""
    found = pattern and (re.search(pattern, path) or re.search(pattern, source))
    if not found:
        return None
    keys = {dim: found[dim] for dim in SET_AXES if found.groupdict().get(dim) is not None}
    name = found.string
    for dim in sorted(keys, key=found.start, reverse=True):
        name = f"{name[: found.start(dim)]}{{{dim}}}{name[found.end(dim) :]}"
    return Place(source.removesuffix(found.string) + name, "pattern", keys) if keys else None


def product_place(source: str) -> Place | None:
    band = band_place(source)
    return band and Place(band.product, "product", {"grid": band.grid, "c": band.name})


class OmeSets:
    """One header names all the files of its set, so the last set found is kept."""

    def __init__(self) -> None:
        self._places: dict[Location, Place] = {}

    def place(self, file: Location, source: str) -> Place | None:
        if file not in self._places and _OME.search(file.name):
            from noisepipe.readers.tiff.companions import first_planes

            try:
                starts = first_planes(file)
            except Exception:  # whoever reads the file reports the cause
                log.debug("%s", source, exc_info=True)
                return None
            if len(starts) > 1 and file.name in starts:
                name = f"{source.rpartition('/')[0]}/{min(starts, key=_in_order)}"
                self._places = {
                    file.parent / member: Place(name, "ome", {d: str(i) for d, i in at.items()})
                    for member, at in starts.items()
                }
        return self._places.get(file)


class Member(NamedTuple):
    place: Place
    file: File
    job: Job | None  # None for one that only the catalog knows
    readable: bool | None  # by its current rows


def as_members(members: Sequence[Member]) -> Iterator[Job]:
    """The jobs of one set, each with its membership. Neighbours in time follow each other."""
    dims = list(dict.fromkeys(dim for member in members for dim in member.place.keys))
    ranks = {dim: _ranks({member.place.keys.get(dim, "") for member in members}) for dim in dims}
    positions = [{d: ranks[d][member.place.keys.get(d, "")] for d in dims} for member in members]
    order = sorted(range(len(members)), key=lambda i: [positions[i][d] for d in _slow_first(dims)])
    lines: dict[Any, list[int]] = defaultdict(list)

    def line(i: int, dim: str) -> list[int]:
        return lines[dim, *(rank for other, rank in positions[i].items() if other != dim)]

    axes = [dim for dim in SET_AXES if len(ranks.get(dim, ())) > 1]
    for i in order:
        for dim in axes:
            line(i, dim).append(i)
    leaders: dict[int, dict[int, Any]] = {}
    for i in order:
        place, _, job, _ = members[i]
        if job is None:
            continue
        neighbours = {
            dim: tuple(members[j].file for j in _nearest(line(i, dim), i, positions, dim))
            for dim in axes
        }
        named = place.kind == "pattern" and len(members) > 1  # other layouts name their own planes
        membership = Membership(place, len(members) > 1, positions[i] if named else {}, neighbours)
        if "t" in axes and any(task.method.over_frames for task in job.tasks):
            frames = line(i, "t")
            if frames[0] not in leaders:
                wanted = [
                    j for j in frames if not _frame(members[j], positions[j]) % job.selection.every
                ]
                leaders[frames[0]] = dict(_leaders(members, wanted))
            membership = replace(membership, **leaders[frames[0]].get(i, {}))
        yield replace(job, membership=membership)


def _slow_first(dims: list[str]) -> list[str]:
    return sorted(dims, key=lambda dim: -SET_AXES.index(dim) if dim in SET_AXES else -len(SET_AXES))


def _frame(member: Member, position: dict[str, int]) -> int:
    return int(member.place.keys["t"]) if member.place.kind == "ome" else position["t"]


def _nearest(line: list[int], own: int, positions: list[dict[str, int]], dim: str) -> list[int]:
    """Of two that are as near, the earlier comes first."""
    rank = positions[own][dim]
    at = bisect_left(line, rank, key=lambda i: positions[i][dim])
    around = [i for i in line[max(at - MOST_SIBLINGS, 0) : at + MOST_SIBLINGS + 1] if i != own]
    return sorted(around, key=lambda i: abs(positions[i][dim] - rank))[:MOST_SIBLINGS]


def _leaders(members: Sequence[Member], frames: list[int]) -> Iterator[tuple[int, dict[str, Any]]]:
    """A movie's rows belong to its first frame that can be read. Until the catalog knows which that
    is, each of the first few is offered the frames, and told of its rivals before it."""
    files = tuple(members[i].file for i in frames)
    rivals: tuple[File, ...] = ()
    for i in (i for i in frames if members[i].job):
        yield i, {"frames": files, "rivals": rivals}
        if members[i].readable is None:
            rivals += (members[i].file,)
        if members[i].readable or len(rivals) == _MOST_RIVALS:
            return


def _ranks(keys: set[str]) -> dict[str, int]:
    return {key: rank for rank, key in enumerate(sorted(keys, key=_in_order))}


def _in_order(key: str) -> tuple[list[Any], str]:
    """2 before 10, and -1.5 before 1."""
    if _NUMBER.fullmatch(key):
        with suppress(ValueError):
            return ["", int(key), ""], key
        return ["", float(key), ""], key
    parts = re.split(r"([0-9]+)", key)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], key

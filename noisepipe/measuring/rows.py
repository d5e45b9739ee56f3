"""The rows of an open source: every method on every plane."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from itertools import chain
from math import prod
from operator import itemgetter
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from noisepipe import engine
from noisepipe.catalog.schema import Row
from noisepipe.common.errors import NoisepipeError, explain
from noisepipe.common.result import Estimate, Remark, remarked
from noisepipe.common.units import in_users_units
from noisepipe.measuring.faults import beat
from noisepipe.measuring.ingest import Ingest
from noisepipe.measuring.members import Frames, Members
from noisepipe.measuring.planes import PlaneAt, Planes, channel_names, plane_name, planes_of
from noisepipe.measuring.siblings import Siblings
from noisepipe.measuring.visits import Visit, visits
from noisepipe.planning.jobs import Context, Job, Task
from noisepipe.planning.outcomes import NO_PLANES, TRANSIENT, base_row
from noisepipe.readers.axes import axes_text
from noisepipe.readers.image import Image
from noisepipe.store.maps import write_maps

if TYPE_CHECKING:
    from noisepipe.store.write import Copy

T = TypeVar("T")
log = logging.getLogger("noisepipe")

_THREADED_FROM = 1 << 27  # pixels in an image; below it, other sources keep the cores busy
_LOSSY = Remark("compressed", "The file's lossy compression has altered the noise.")
_ELSEWHERE = "The frames of its set are measured together, in the rows of the first."


class Measurement:
    def __init__(
        self,
        job: Job,
        context: Context,
        images: Sequence[Image],
        members: Members,
        copy: "Copy | None" = None,
    ) -> None:
        self._job = job
        self._context = context
        self._images = images
        self._members = members
        self._copy = copy
        self._base = {task.name: base_row(job, task, context) for task in job.tasks}
        self._planes = list(planes_of(images, job))
        self._last: Ingest | None = None

    def rows(self) -> list[Row]:
        rows = []
        for number in range(len(self._images)):
            rows += self.plane_rows([(number, None)]) + self.series_rows([number])
        return rows + self.empty_rows({row["method"] for row in rows})

    def plane_rows(self, pieces: Iterable[tuple[int, range | None]]) -> list[Row]:
        """For the slabs of these images, which it also stores."""
        rows: list[Row] = []
        for number, slabs in pieces:
            image, planes = self._images[number], self._planes[number]
            tasks = [task for task in self._job.tasks if not _is_over_frames(task, planes)]
            sizes = image.sizes
            small_planes = sizes["y"] * sizes["x"] <= self._context.chunk**2
            threaded = not slabs and small_planes and prod(sizes.values()) >= _THREADED_FROM
            found = _each(
                partial(self._slab_rows, tasks, image),
                self.visits(number, slabs),
                (self._context.threads or 1) if threaded else 1,
            )
            rows += (row for _, some in sorted(found, key=itemgetter(0)) for row in some)
        return rows

    def visits(self, number: int, slabs: range | None = None) -> Iterator[Visit]:
        job, ingest, planes = self._job, self._ingest(number), self._planes[number]
        wanted = any(task.uses_siblings for task in job.tasks)
        siblings = Siblings(ingest.image, wanted, job.membership.neighbours)
        if siblings.files and not next(planes.every(), None):  # then no member need be opened
            siblings.files = {}
        others = {
            file: (other, Planes(other.image, {}, job))
            for file in chain.from_iterable(siblings.files.values())
            if (other := self._members.neighbour(file, ingest))
        }
        return visits(ingest, planes, siblings, others, slabs)

    def series_rows(self, numbers: Iterable[int] | None = None) -> list[Row]:
        """For the methods to which a stack's frames are one measurement."""
        rows = []
        for number in range(len(self._images)) if numbers is None else numbers:
            planes = self._planes[number]
            if planes.frames_are_files and not self._job.membership.frames:
                continue
            for task in (task for task in self._job.tasks if _is_over_frames(task, planes)):
                for plane in planes.time_series():
                    estimate = partial(self._over_frames, task, number, plane)
                    rows.append(self._row(task, planes.image, plane, estimate))
        return rows

    def empty_rows(self, measured: set[str]) -> list[Row]:
        """One for each other method, which says why it has no numbers."""
        rows = []
        for task in (task for task in self._job.tasks if task.name not in measured):
            flag, message = NO_PLANES, self._why_no_planes()
            in_a_movie = any(planes.frames_are_files for planes in self._planes)
            if task.method.over_frames and in_a_movie and not self._job.membership.frames:
                flag, message = "no_frames", _ELSEWHERE
            nothing = Estimate(status="skipped", flags=(flag,), message=message)
            rows.append(self._base[task.name] | {"plane": ""} | estimate_columns(nothing))
        return rows

    def descriptions(self) -> list[Row]:
        """What a dry run shows: one for each image."""
        base = next(iter(self._base.values()))
        return [
            base
            | {
                "axes": axes_text(planes.image.sizes),
                "place": plane_name(self._job.membership.position),
                "dtype": np.dtype(planes.image.pixels.dtype).name,
                "planes": _count(planes.every()),
                "bytes": planes.image.nbytes if self._job.make_copy else 0,
            }
            for planes in self._planes
            if planes.image.masks is None
        ]

    def _ingest(self, number: int) -> Ingest:
        """Only the last is kept, as it may hold all its pixels."""
        if not self._last or self._last.number != number:
            chunk, from_store = self._context.chunk, self._job.from_store
            self._last = Ingest(self._images, number, chunk, self._copy, from_store)
        return self._last

    def _over_frames(self, task: Task, number: int, plane: PlaneAt) -> Estimate:
        ingest, planes = self._ingest(number), self._planes[number]
        if planes.frames_are_files:
            frames = Frames(self._members, self._job.membership.frames, ingest, plane)
        else:
            frames = ingest.frames(plane, planes.frame_dim or "", self._job.selection.every)
        stack = engine.plane_of(frames, plane.limits, self._context.threads)
        return task.method.estimate(stack, task.options)

    def _why_no_planes(self) -> str:
        sentence = "It has no plane that the settings select."
        if not self._job.selection.channels:
            return sentence
        names = dict.fromkeys(name for image in self._images for name in channel_names(image))
        wanted = ", ".join(map(str, self._job.selection.channels))
        return f"{sentence} Channels wanted: {wanted}. Named in it: {', '.join(names) or 'none'}."

    def _slab_rows(
        self, tasks: list[Task], image: Image, visit: Visit
    ) -> tuple[list[int], list[Row]]:
        rows = []
        for subject in visit.subjects() if tasks else ():
            if not image.skip:
                _ = subject.pixels  # decoding is no part of a row's seconds
            for task in tasks:
                estimate = partial(
                    subject.estimate, task.method, task.options, self._context.threads
                )
                rows.append(self._row(task, image, subject.plane, estimate))
        visit.slab.store_the_rest()
        return visit.corner, rows

    def _row(
        self, task: Task, image: Image, plane: PlaneAt, estimate: Callable[[], Estimate]
    ) -> Row:
        beat()
        started = time.perf_counter()
        if image.skip:
            result = Estimate(status="skipped", flags=("not_sensor_data",), message=image.skip)
        else:
            result = self._guarded(task, estimate)
        if image.assumed:
            sentence = image.assumed + " Name them with --axes." * image.is_doubtful
            result = remarked(result, Remark("axes_assumed", sentence, image.is_doubtful))
        if image.lossy and result.sigma is not None:
            result = remarked(result, _LOSSY)
        row = self._base[task.name] | plane.columns | estimate_columns(result)
        row |= in_users_units(row)
        if result.maps is not None and self._context.workspace:
            row["maps_store"] = write_maps(self._context.workspace, row, result.maps)
        return row | {"seconds": time.perf_counter() - started}

    def _guarded(self, task: Task, estimate: Callable[[], Estimate]) -> Estimate:
        try:
            return estimate()
        except NoisepipeError:
            raise
        except Exception as error:  # a fault of ours costs one row, and not the source
            log.debug("%s", self._job.source, exc_info=True)
            return Estimate(
                status="failed",
                flags=("error", *([TRANSIENT] if _may_pass(error) else [])),
                message=f"{self._job.source}: {task.name} failed: {explain(error)}",
            )


def _is_over_frames(task: Task, planes: Planes) -> bool:
    return task.method.over_frames and planes.frame_dim is not None


def _count(planes: Iterator[PlaneAt]) -> int:
    count = 0
    for _ in planes:
        beat()
        count += 1
    return count


def _may_pass(error: Exception) -> bool:
    """For lack of memory, or because the scheduler of a graph has lost it."""
    lost = type(error).__module__.startswith("distributed")
    return lost or isinstance(error, MemoryError | OSError | CancelledError)


def _each(work: Callable[[Visit], T], walk: Iterator[Visit], threads: int) -> list[T]:
    """Begun in their order, which Dask would not keep: only so are few slabs held at once."""
    if threads == 1:
        return list(map(work, walk))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, walk))


def estimate_columns(result: Estimate) -> Row:
    names = (
        "status a b level sigma sigma_low sigma_high a_error b_error sigma_error message".split()
    )
    return {name: getattr(result, name) for name in names} | {
        "flags": list(result.flags),
        "diagnostics": dict(result.diagnostics),
        **{f"curve_{name}": values.tolist() for name, values in result.curve._asdict().items()},
    }

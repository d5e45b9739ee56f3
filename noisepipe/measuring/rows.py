"""The rows of an open source: every method on every plane."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from math import prod
from operator import itemgetter
from typing import TypeVar

from noisepipe import engine
from noisepipe.catalog.schema import Row
from noisepipe.common.errors import NoisepipeError, explain
from noisepipe.common.result import Estimate, Remark, remarked
from noisepipe.measuring.faults import beat
from noisepipe.measuring.ingest import Ingest, ingests
from noisepipe.measuring.planes import PlaneAt, Planes, channel_names, planes_of
from noisepipe.measuring.visits import Visit, visits
from noisepipe.planning.jobs import NO_PLANES, TRANSIENT, Context, Job, Task, base_row
from noisepipe.readers.image import Image
from noisepipe.store.maps import write_maps
from noisepipe.store.write import Copy

T = TypeVar("T")
log = logging.getLogger("noisepipe")

_THREADED_FROM = 1 << 27  # pixels in an image; below it, other sources keep the cores busy
_LOSSY = Remark("compressed", "The file's lossy compression has altered the noise.")


class Measurement:
    def __init__(
        self, job: Job, context: Context, images: Sequence[Image], copy: Copy | None = None
    ) -> None:
        self._job = job
        self._context = context
        self._images = images
        self._copy = copy
        self._base = {task.name: base_row(job, task, context) for task in job.tasks}

    def rows(self) -> list[Row]:
        pixels = ingests(self._images, self._copy, self._context.chunk)
        planes = planes_of(self._images, self._job.selection, self._job.labels)
        rows = list(chain.from_iterable(map(self._image_rows, pixels, planes)))
        done = {row["method"] for row in rows}
        for name, base in self._base.items():
            if name not in done:
                nothing = Estimate(
                    status="skipped", flags=(NO_PLANES,), message=self._why_no_planes()
                )
                rows.append(base | {"plane": ""} | estimate_columns(nothing))
        return rows

    def _why_no_planes(self) -> str:
        sentence = "It has no plane that the settings select."
        if not self._job.selection.channels:
            return sentence
        names = dict.fromkeys(name for image in self._images for name in channel_names(image))
        wanted = ", ".join(map(str, self._job.selection.channels))
        return f"{sentence} Channels wanted: {wanted}. Named in it: {', '.join(names) or 'none'}."

    def _image_rows(self, ingest: Ingest, planes: Planes) -> Iterator[Row]:
        # A stack's frames are one measurement for some methods, and many planes for the others.
        over_frames = [t for t in self._job.tasks if t.method.over_frames and planes.frame_dim]
        by_plane = [task for task in self._job.tasks if task not in over_frames]
        with_siblings = self._job.selection.siblings and any(
            task.method.uses_siblings for task in by_plane
        )
        sizes = ingest.image.sizes
        small_planes = sizes["y"] * sizes["x"] <= self._context.chunk**2
        threaded = small_planes and prod(sizes.values()) >= _THREADED_FROM
        found = _each(
            partial(self._slab_rows, by_plane, ingest.image),
            visits(ingest, planes, with_siblings),
            self._context.threads if threaded else 1,
        )
        for _, rows in sorted(found, key=itemgetter(0)):
            yield from rows
        for task in over_frames:
            for plane in planes.time_series():
                frames = ingest.frames(plane, planes.frame_dim or "", self._job.selection.every)
                stack = engine.plane_of(frames, plane.limits, self._context.threads)
                estimate = partial(task.method.estimate, stack, task.options)
                yield self._row(task, ingest.image, plane, estimate)

    def _slab_rows(self, tasks: list[Task], image: Image, visit: Visit) -> tuple[int, list[Row]]:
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
        return visit.number, rows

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
            result = remarked(result, Remark("axes_assumed", image.assumed, doubt=False))
        if image.lossy and result.sigma is not None:
            result = remarked(result, _LOSSY)
        row = self._base[task.name] | plane.columns | estimate_columns(result)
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
                flags=("error", *([TRANSIENT] if isinstance(error, MemoryError) else [])),
                message=f"{self._job.source}: {task.name} failed: {explain(error)}",
            )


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

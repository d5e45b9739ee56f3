"""One source, from its file to its rows and its copy."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

from noisepipe import engine
from noisepipe.catalog.schema import Row
from noisepipe.errors import NoisepipeError, SourceError, WorkspaceError, explain
from noisepipe.pipeline.faults import as_source_error, beat
from noisepipe.pipeline.ingest import Ingest, Slab
from noisepipe.pipeline.job import TRANSIENT, Context, Job, Outcome, Task, base_row, failure
from noisepipe.pipeline.planes import PlaneAt, Planes, slabs
from noisepipe.readers import members
from noisepipe.readers.image import Image
from noisepipe.readers.registry import open_source
from noisepipe.result import Estimate, Remark, remarked
from noisepipe.store.layout import group_name
from noisepipe.store.maps import write_maps
from noisepipe.store.read import read_copy
from noisepipe.store.write import Copy

log = logging.getLogger("noisepipe")

_PAUSES = (0.2, 1.0)  # before the second and the third try
_THREADED_FROM = 1 << 27  # pixels in an image; below it, other sources keep the cores busy
_LOSSY = Remark("compressed", "The file's lossy compression has altered the noise.")


def process(job: Job, context: Context) -> Outcome:
    """Whatever is wrong with the source becomes a `failed` row."""
    if job.problem:
        return failure(job, context, job.problem)
    for pause in (*_PAUSES, None):
        try:
            return Outcome(job.source, job.size, _ingested(job, context))
        except WorkspaceError:
            raise
        except Exception as error:
            log.debug("%s", job.source, exc_info=True)
            cause = _changed(job) or as_source_error(error)
        network_or_disk = cause.retry and cause.flag == "unreadable"
        if pause is None or not network_or_disk:
            break
        time.sleep(pause)
    return failure(job, context, cause)


def _changed(job: Job) -> SourceError | None:
    if job.from_store or job.fingerprint is None:
        return None
    try:
        if members.version(job.location, job.location.entry()).fingerprint == job.fingerprint:
            return None
    except FileNotFoundError:
        return SourceError("it vanished during the run", "vanished", retry=True)
    except Exception as error:
        return as_source_error(error)
    return SourceError("it changed during the run; the next run reads it", "changed", retry=True)


def opened(job: Job, context: Context) -> AbstractContextManager[list[Image]]:
    if job.from_store and job.store and context.workspace:
        return nullcontext(read_copy(context.workspace.root / job.store))
    return open_source(job.location, context.max_pixels)


def _ingested(job: Job, context: Context) -> list[Row]:
    with opened(job, context) as images:
        copy = None
        if job.make_copy and job.fingerprint and context.workspace:
            name = group_name(job.source, job.fingerprint, context.chunk)
            copy = Copy(context.workspace, name, job.source, job.fingerprint, images, context.chunk)
            job = replace(job, store=name)
        try:
            rows = Measurement(job, context, images, copy).rows()
            if changed := _changed(job):
                raise changed
            if copy:
                copy.finish()
        except BaseException:
            if copy:
                copy.discard()
            raise
    return rows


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
        rows = [row for number in range(len(self._images)) for row in self._image_rows(number)]
        nothing = Estimate(
            status="skipped",
            flags=("no_planes",),
            message="It has no plane that the settings select.",
        )
        done = {row["method"] for row in rows}
        return rows + [
            base | {"plane": ""} | estimate_columns(nothing)
            for name, base in self._base.items()
            if name not in done
        ]

    def _image_rows(self, number: int) -> Iterator[Row]:
        ingest = Ingest(self._images, number, self._copy, self._context.chunk)
        planes = Planes(self._images, number, self._job.selection, self._job.labels)
        # A stack's frames are one measurement for some methods, and many planes for the others.
        over_frames = [t for t in self._job.tasks if t.method.over_frames and planes.frame_dim]
        by_plane = [task for task in self._job.tasks if task not in over_frames]
        steps = [
            partial(self._slab_rows, by_plane, ingest, planes, spans)
            for spans in slabs(ingest.image, ingest.chunks)
        ]
        sizes = ingest.image.sizes
        small_planes = sizes["y"] * sizes["x"] <= self._context.chunk**2
        threaded = small_planes and prod(sizes.values()) >= _THREADED_FROM
        for rows in _each(steps, self._context.threads if threaded else 1):
            yield from rows
        for task in over_frames:
            for plane in planes.time_series():
                frames = ingest.frames(plane, planes.frame_dim or "", self._job.selection.every)
                yield self._row(task, ingest.image, plane, frames)

    def _slab_rows(
        self, tasks: list[Task], ingest: Ingest, planes: Planes, spans: dict[str, slice]
    ) -> list[Row]:
        slab = Slab(ingest, spans)
        rows = []
        for plane in planes.within(spans) if tasks else ():
            pixels = None if ingest.image.skip else slab.pixels(plane)
            rows += [self._row(task, ingest.image, plane, pixels) for task in tasks]
        slab.store_the_rest()
        return rows

    def _row(self, task: Task, image: Image, plane: PlaneAt, pixels: Any) -> Row:
        beat()
        started = time.perf_counter()
        if image.skip:
            result = Estimate(status="skipped", flags=("not_sensor_data",), message=image.skip)
        else:
            result = self._estimate(task, plane, pixels)
        if image.assumed:
            result = remarked(result, Remark("axes_assumed", image.assumed, doubt=False))
        if image.lossy and result.sigma is not None:
            result = remarked(result, _LOSSY)
        row = self._base[task.name] | plane.columns | estimate_columns(result)
        if result.maps is not None and self._context.workspace:
            row["maps_store"] = write_maps(self._context.workspace, row, result.maps)
        return row | {"seconds": time.perf_counter() - started}

    def _estimate(self, task: Task, plane: PlaneAt, pixels: Any) -> Estimate:
        try:
            on = engine.plane_of(pixels, plane.limits, self._context.threads)
            return task.method.estimate(on, task.options)
        except NoisepipeError:
            raise
        except Exception as error:  # a fault of ours costs one row, and not the source
            log.debug("%s", self._job.source, exc_info=True)
            return Estimate(
                status="failed",
                flags=("error", *([TRANSIENT] if isinstance(error, MemoryError) else [])),
                message=f"{self._job.source}: {task.name} failed: {explain(error)}",
            )


def _each(steps: Sequence[Callable[[], list[Row]]], threads: int) -> Sequence[list[Row]]:
    if threads == 1:
        return [step() for step in steps]
    from dask.threaded import get

    graph = {f"slab-{i}": (step,) for i, step in enumerate(steps)}
    return get(graph, list(graph), num_workers=threads)


def estimate_columns(result: Estimate) -> Row:
    names = ("status", "a", "b", "level", "sigma", "a_error", "b_error", "sigma_error", "message")
    return {name: getattr(result, name) for name in names} | {
        "flags": list(result.flags),
        "diagnostics": dict(result.diagnostics),
        **{f"curve_{name}": values.tolist() for name, values in result.curve._asdict().items()},
    }

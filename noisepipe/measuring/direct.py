"""Files measured in this process, with no workspace."""

import os
from collections.abc import Generator, Sequence
from dataclasses import replace

from noisepipe.catalog.schema import COLUMNS, Row
from noisepipe.common.errors import NoisepipeError, SourceError, UsageError
from noisepipe.common.location import Location
from noisepipe.measuring.attempt import process
from noisepipe.measuring.burst import burst
from noisepipe.measuring.faults import naming
from noisepipe.measuring.ingest import ingests
from noisepipe.measuring.planes import planes_of
from noisepipe.measuring.rows import Measurement
from noisepipe.measuring.visits import Subject, visits
from noisepipe.planning.jobs import Context, Job, tasks_of
from noisepipe.planning.settings import Settings
from noisepipe.readers import members
from noisepipe.readers.registry import open_source


def file_jobs(files: Sequence[str], settings: Settings) -> tuple[list[Job], Context]:
    jobs = []
    for location in map(Location.of, files):
        if not location.exists():
            raise UsageError(f"{location} does not exist")
        if location.entry().kind != "file" and not members.is_store(location):
            raise UsageError(f"{location} is not a file: `noisepipe run` takes folders")
        name = str(location)
        jobs.append(Job(location, name, name.rpartition("/")[2], tasks_of(settings)))
    context = Context(settings.chunk, settings.max_pixels, settings.timeout)
    return jobs, context.on_cores(os.cpu_count() or 1)


def file_rows(files: Sequence[str], settings: Settings) -> list[Row]:
    """For a method over frames, several files of one frame each are one burst."""
    jobs, context = file_jobs(files, settings)
    rows: list[Row] = []
    over_frames = tuple(task for task in jobs[0].tasks if task.method.over_frames)
    if over_frames and len(jobs) > 1:
        first = replace(jobs[0], tasks=over_frames)
        try:
            if images := burst([job.location for job in jobs], context.max_pixels):
                rows = Measurement(first, context, images).rows()
        except SourceError as error:
            raise NoisepipeError(f"the burst cannot be measured: {error}") from error
    done = {row["method"] for row in rows}
    for job in jobs:
        if tasks := tuple(task for task in job.tasks if task.name not in done):
            rows += process(replace(job, tasks=tasks), context).rows
    unknown = dict.fromkeys(column.name for column in COLUMNS)
    return [unknown | row for row in rows]


def file_planes(file: str, settings: Settings) -> Generator[Subject, None, None]:
    """Each plane, which can be read and measured until the next is asked for."""
    (job,), context = file_jobs([file], settings)
    with naming(job.location), open_source(job.location, context.max_pixels) as images:
        described = planes_of(images, job.selection, job.labels)
        for ingest, planes in zip(ingests(images, None, context.chunk), described, strict=True):
            for visit in visits(ingest, planes, settings.siblings):
                yield from visit.subjects()

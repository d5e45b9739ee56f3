"""Files measured in this process, with no workspace."""

import os
from collections.abc import Sequence

from noisepipe.catalog.schema import COLUMNS, Row
from noisepipe.errors import UsageError
from noisepipe.location import Location
from noisepipe.pipeline.job import Context, Job, tasks_of
from noisepipe.pipeline.measure import process
from noisepipe.readers import members
from noisepipe.settings import Settings


def file_jobs(files: Sequence[str], settings: Settings) -> tuple[list[Job], Context]:
    jobs = []
    for location in map(Location.of, files):
        if not location.exists():
            raise UsageError(f"{location} does not exist")
        if location.entry().kind != "file" and not members.is_store(location):
            raise UsageError(f"{location} is not a file: `noisepipe run` takes folders")
        name = str(location)
        jobs.append(Job(location, name, name.rpartition("/")[2], tasks_of(settings)))
    threads = min(os.cpu_count() or 1, 8)
    return jobs, Context(settings.chunk, settings.max_pixels, settings.timeout, threads=threads)


def file_rows(files: Sequence[str], settings: Settings) -> list[Row]:
    jobs, context = file_jobs(files, settings)
    unknown = dict.fromkeys(column.name for column in COLUMNS)
    return [unknown | row for job in jobs for row in process(job, context).rows]

"""Files measured in this process, with no workspace."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack
from dataclasses import replace

from noisepipe.catalog.schema import COLUMNS, Row
from noisepipe.common.cores import core_count
from noisepipe.common.errors import NoisepipeError, SourceError, UsageError
from noisepipe.common.location import Location
from noisepipe.measuring.attempt import process
from noisepipe.measuring.faults import naming
from noisepipe.measuring.members import Members
from noisepipe.measuring.opening import opened
from noisepipe.measuring.planes import FRAME_DIMS
from noisepipe.measuring.rows import Measurement
from noisepipe.measuring.visits import Subject
from noisepipe.planning.discovery import axes_for, check_patterns
from noisepipe.planning.jobs import Context, Job, Membership, tasks_of
from noisepipe.planning.outcomes import Outcome
from noisepipe.planning.settings import Settings
from noisepipe.readers import members
from noisepipe.readers.axes import with_axes
from noisepipe.readers.image import Image

_NO_FILE = "the array"


def file_jobs(files: Sequence[str], settings: Settings) -> tuple[list[Job], Context]:
    jobs = []
    for location in map(Location.of, files):
        if not location.exists():
            raise UsageError(f"{location} does not exist")
        if location.entry().kind != "file" and not members.is_store(location):
            raise UsageError(f"{location} is not a file: `noisepipe run` takes folders")
        name = str(location)
        path = name.rpartition("/")[2]
        jobs.append(Job(location, name, path, tasks_of(settings, axes_for(settings, path, name))))
    return jobs, _context(settings)


def file_rows(files: Sequence[str], settings: Settings) -> list[Row]:
    """For a method over frames, several files of one frame each are one burst."""
    jobs, context = file_jobs(files, settings)
    check_patterns(settings.axes, None, [(job.path, job.source) for job in jobs])
    rows: list[Row] = []
    over_frames = tuple(task for task in jobs[0].tasks if task.method.over_frames)
    if over_frames and len(jobs) > 1 and _is_a_burst(jobs, context):
        frames = tuple(job.file for job in jobs[:: settings.every])
        burst = replace(jobs[0], tasks=over_frames, membership=Membership(frames=frames))
        rows = _rows(burst, context)
    done = {row["method"] for row in rows}
    for job in jobs:
        if tasks := tuple(task for task in job.tasks if task.name not in done):
            rows += _rows(replace(job, tasks=tasks), context)
    unknown = dict.fromkeys(column.name for column in COLUMNS)
    return [unknown | row for row in rows]


def image_rows(images: list[Image], settings: Settings) -> list[Row]:
    """Of images that are in memory."""
    axes = next(iter(settings.axes.values()), None)
    job = Job(Location(_NO_FILE), _NO_FILE, _NO_FILE, tasks_of(settings, axes))
    try:
        images = with_axes(images, axes) if axes else images
    except SourceError as error:
        raise UsageError(str(error).removeprefix("--")) from None
    context = _context(settings)
    with ExitStack() as stack:
        return Measurement(job, context, images, Members(job, context, stack)).rows()


def _context(settings: Settings) -> Context:
    return Context(settings.chunk, settings.max_pixels, settings.timeout).on_cores(core_count())


def _rows(job: Job, context: Context) -> list[Row]:
    outcome = process(job, context)
    assert isinstance(outcome, Outcome)  # with no workspace, nothing is split
    return outcome.rows


def _is_a_burst(jobs: Sequence[Job], context: Context) -> bool:
    """Not if any file is a time series itself. The user has named each, so each must open."""
    first: list[dict[str, int]] = []
    for job in jobs:
        try:
            with naming(job.source), opened(job.file, context) as images:
                sizes = [image.sizes for image in images if image.masks is None]
        except SourceError as error:
            raise NoisepipeError(f"the burst cannot be measured: {error}") from error
        if any(one.get(dim, 1) > 1 for one in sizes for dim in FRAME_DIMS):
            return False
        if sizes != (first := first or sizes):
            raise UsageError(
                f"{job.source} differs in size from {jobs[0].source}: they are not one burst"
            )
    return True


def file_planes(file: str, settings: Settings) -> Generator[Subject, None, None]:
    """Each plane, which can be read and measured until the next is asked for."""
    (job,), context = file_jobs([file], settings)
    with naming(job.source), opened(job.file, context) as images, ExitStack() as stack:
        measurement = Measurement(job, context, images, Members(job, context, stack))
        for number in range(len(images)):
            for visit in measurement.visits(number):
                yield from visit.subjects()

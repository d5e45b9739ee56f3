"""One attempt at a source: it is opened, measured and copied, or it fails with a cause."""

import logging
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from noisepipe.catalog.schema import Row
from noisepipe.common.errors import SourceError, WorkspaceError
from noisepipe.measuring.faults import as_source_error
from noisepipe.measuring.rows import Measurement
from noisepipe.planning.jobs import Context, Job, Outcome, failure
from noisepipe.readers import members
from noisepipe.readers.image import Image
from noisepipe.readers.registry import open_source
from noisepipe.store.layout import group_name
from noisepipe.store.read import read_copy
from noisepipe.store.write import Copy

log = logging.getLogger("noisepipe")

_PAUSES = (0.2, 1.0)  # before the second and the third try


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


def _opened(job: Job, context: Context) -> AbstractContextManager[list[Image]]:
    if job.from_store and job.store and context.workspace:
        return nullcontext(read_copy(context.workspace.root / job.store))
    return open_source(job.location, context.max_pixels)


def _ingested(job: Job, context: Context) -> list[Row]:
    with _opened(job, context) as images:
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

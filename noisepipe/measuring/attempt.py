"""One attempt at a source: it is opened, measured and copied, or it fails with a cause.

A large source takes several jobs. The first begins its copy and answers with its parts. Each part
stores its chunks and saves its rows. The closing job does whatever is still missing, finishes the
copy, and answers with all the rows.
"""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from noisepipe.catalog.schema import Row
from noisepipe.common.errors import DamagedCopy, SourceError, WorkspaceError
from noisepipe.measuring.faults import as_source_error, beat, reading
from noisepipe.measuring.ingest import Ingest
from noisepipe.measuring.members import Members
from noisepipe.measuring.opening import opened_for
from noisepipe.measuring.parts import is_copied_first, measure_parts, store_parts
from noisepipe.measuring.rows import Measurement
from noisepipe.planning.jobs import STORAGE, Context, Job, Part
from noisepipe.planning.outcomes import TRANSIENT, Outcome, Result, Split, failure
from noisepipe.readers.image import Image
from noisepipe.readers.members import content_digest, outer_signs, version
from noisepipe.readers.registry import without_reader
from noisepipe.store.check import is_whole
from noisepipe.store.groups import remove_group
from noisepipe.store.layout import METADATA, copy_name, holds_axes

if TYPE_CHECKING:
    from noisepipe.catalog.parts import SavedParts
    from noisepipe.store.write import Copy

log = logging.getLogger("noisepipe")

_PAUSES = (0.2, 1.0)  # before the second and the third try


def process(job: Job, context: Context) -> Result:
    """Whatever is wrong with the source becomes a `failed` row."""
    if job.problem:
        return failure(job, context, job.problem)
    for pause in (*_PAUSES, None):
        try:
            if job.signs and not (job.digest or job.from_store or job.part or context.dry):
                job = replace(job, digest=_digest(job))
            with opened_for(job, context) as images, ExitStack() as stack:
                return _Attempt(job, context, images, stack).result()
        except WorkspaceError:
            raise
        except DamagedCopy as error:
            return _mended(job, context, error)
        except Exception as error:
            log.debug("%s", job.source, exc_info=True)
            cause = _changed(job) or as_source_error(error)
        network_or_disk = cause.retry and cause.flag == "unreadable"
        if pause is None or not network_or_disk:
            break
        time.sleep(pause)
    return failure(job, context, cause)


def _digest(job: Job) -> str | None:
    with reading(STORAGE):
        return content_digest(job.location, beat)


def _changed(job: Job) -> SourceError | None:
    if job.from_store or job.fingerprint is None:
        return None
    try:
        now = version(job.location, job.location.entry())
        if outer_signs(now.signs) == outer_signs(job.signs or without_reader(job.fingerprint)):
            return None
    except FileNotFoundError:
        return SourceError("it vanished during the run", "vanished", retry=True)
    except Exception as error:
        return as_source_error(error)
    return SourceError("it changed during the run; the next run reads it", "changed", retry=True)


def _mended(job: Job, context: Context, error: DamagedCopy) -> Result:
    again = job.anew(from_store=False, make_copy=True, mending=True)
    if job.mending:
        return failure(job, context, error)
    if _changed(again) or (job.digest and _digest(job) not in (None, job.digest)):
        cause = f"{error}, and the original has changed or cannot be read"
        return failure(job, context, SourceError(cause, retry=True))
    return Split(again)


class _Attempt:
    def __init__(self, job: Job, context: Context, images: list[Image], stack: ExitStack) -> None:
        self._job = job
        self._context = context
        self._images = images
        self._stack = stack
        self._members = Members(job, context, stack)
        self._copy: Copy | None = None

    def result(self) -> Result:
        job, context, images = self._job, self._context, self._images
        if context.dry:
            return Outcome(job.source, self._measurement().descriptions())
        if job.part:
            self._open_copy(shared=True)
            self._do(job.part)
            return None
        if not job.closing:
            self._job = job = self._with_its_copy_named(self._leading_or_not(job))
        copied_first = is_copied_first(job, context, images)
        if copied_first:
            parts = store_parts(context, images) if job.make_copy else []
        else:
            parts = measure_parts(job, context, images)
        self._open_copy(shared=bool(parts))
        if not job.closing:
            if self._copy:
                self._copy.begin()
            if parts:
                return Split(replace(job, closing=True), self._still_to_do(parts))
        if copied_first:
            self._store_what_is_missing()
            self._finish()
            return Split(job.anew(from_store=True, make_copy=False))
        outcome = (
            self._from_parts(parts) if parts else Outcome(job.source, self._measurement().rows())
        )
        self._finish()
        return outcome

    def _leading_or_not(self, job: Job) -> Job:
        membership = job.membership
        if not membership.rivals:
            return job
        frames = () if any(map(self._members.is_readable, membership.rivals)) else membership.frames
        return replace(job, membership=replace(membership, frames=frames, rivals=()))

    def _with_its_copy_named(self, job: Job) -> Job:
        """A damaged copy keeps its name, for the rows of other methods. A whole one may be there
        from a run that was killed before it could commit."""
        workspace = self._context.workspace
        if not (job.make_copy and job.fingerprint and workspace):
            return replace(job, make_copy=False)
        name = job.store
        if not (name and holds_axes(name, job.axes)):
            name = copy_name(job.source, job.fingerprint, self._context.chunk, job.axes)
        group = workspace.root / name
        with workspace.writing():
            if (group / METADATA).exists():
                if is_whole(group, thorough=job.mending, each=beat):
                    return replace(job, store=name, make_copy=False)
                remove_group(group)
        return replace(job, store=name)

    def _open_copy(self, shared: bool) -> None:
        job, workspace = self._job, self._context.workspace
        if job.make_copy and job.store and workspace:
            from noisepipe.store.write import Copy

            origin = {"source": job.source, "fingerprint": job.fingerprint}
            self._copy = Copy(
                workspace, job.store, origin, self._images, self._context.chunk, shared
            )
            self._stack.callback(self._copy.discard)

    def _finish(self) -> None:
        if changed := _changed(self._job):
            raise changed
        if self._copy:
            self._copy.finish()

    def _measurement(self) -> Measurement:
        return Measurement(self._job, self._context, self._images, self._members, self._copy)

    def _ingest(self, number: int) -> Ingest:
        return Ingest(self._images, number, self._context.chunk, self._copy)

    @property
    def _saved(self) -> "SavedParts":
        from noisepipe.catalog.parts import SavedParts  # only a large source pays for Arrow

        assert self._context.workspace
        return SavedParts(self._context.workspace, self._job.source)

    def _still_to_do(self, parts: list[Part]) -> tuple[Part, ...]:
        saved = self._saved.begin(self._job.store)
        if parts[0].kind != "store":
            return tuple(part for part in parts if part.name not in saved)
        missing = [set(self._ingest(i).missing()) for i in range(len(self._images))]
        return tuple(p for p in parts if any(missing[i].intersection(n) for i, n in p.pieces))

    def _do(self, part: Part) -> None:
        if part.kind == "store":
            for number, regions in part.pieces:
                self._ingest(number).store(regions)
            return
        rows = self._measurement().plane_rows(part.pieces)
        if changed := _changed(self._job):
            raise changed
        if not any(TRANSIENT in row["flags"] for row in rows):  # else the closing job tries again
            self._saved.save(part.name, rows)

    def _from_parts(self, parts: list[Part]) -> Outcome:
        from noisepipe.catalog.arrow import joined

        measurement, saved = self._measurement(), self._saved
        tables: list[Any] = []
        rows: list[Row] = []
        for part in parts:
            beat()
            if (table := saved.load(part.name)) is None:
                rows += measurement.plane_rows(part.pieces)
            else:
                tables.append(table)
        self._store_what_is_missing()
        table = joined(tables, attempt=self._job.attempt, run=self._context.run)
        rows += measurement.series_rows()
        measured = {row["method"] for row in rows} | set(table["method"].unique().to_pylist())
        return Outcome(self._job.source, rows + measurement.empty_rows(measured), table)

    def _store_what_is_missing(self) -> None:
        for ingest in map(self._ingest, range(len(self._images))):
            ingest.store(ingest.missing())

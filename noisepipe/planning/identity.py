"""Whether a source is one that the catalog knows: by its signs, and by its content where they differ."""

import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from noisepipe.catalog.amend import Amendment
from noisepipe.common.errors import SourceError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.planning.jobs import Job
from noisepipe.planning.ledger import Done, Ledger, latest_of
from noisepipe.planning.moves import Moves
from noisepipe.readers import registry
from noisepipe.readers.members import content_digest, outer_signs
from noisepipe.readers.products import band_name

_MOST_TRIED = 8  # sources of the same size and time, of which each costs a question to the storage


def versioned(job: Job, entry: Entry | None) -> tuple[Job, float]:
    """The job with its source's signs, taken for new content; and when that source last changed."""
    if job.problem:
        return job, 0
    try:
        if entry is None or entry.kind == "other":
            entry = job.location.entry()
        if entry.kind == "other":
            raise OSError("it is a pipe or a device, not a file")
        found, reader = registry.version_of(job.location, entry)
    except Exception as error:
        return replace(job, problem=SourceError(explain(error), retry=True)), 0
    signs, size, modified, digest = found
    return replace(job, fingerprint=signs + reader, signs=signs, digest=digest, size=size), modified


def is_gone(location: Location) -> bool:
    """Not if the storage cannot say."""
    with suppress(Exception):
        return not location.exists()
    return False


def next_attempt(done: dict[str, Done]) -> int:
    """Later than every known one, even if another machine's clock was ahead."""
    return max([time.time_ns(), *(row.attempt + 2 for row in done.values())])


class Identities:
    """What it learns goes to `amendments`, and to the ledger."""

    def __init__(self, ledger: Ledger, moves: Moves, amendments: deque[Amendment]) -> None:
        self._ledger = ledger
        self._moves = moves
        self._amendments = amendments
        self._digest = lru_cache(1)(_digest)

    def recognised(self, job: Job, done: dict[str, Done]) -> Job:
        """With the identity that its rows have, if its content is still theirs."""
        if job.problem or not done:
            return job
        latest = latest_of(done)
        is_same = self._holds(job, latest)
        if not is_same and (former := self._former(job)):  # another file was moved over it
            self.forget(former)
        elif is_same and (latest.signs != job.signs or latest.missing_since):
            job = _as_known(job, latest)
            self._amend(
                job.source, fingerprint=latest.fingerprint, signs=job.signs, digest=job.digest
            )
        elif any(row.missing_since for row in done.values()):
            self._amend(job.source)
        return _as_known(job, latest) if is_same else job

    def moved_here(self, job: Job) -> Job | None:
        """For a source without rows: it takes over those of one of its content that is gone."""
        if job.problem or not (former := self._former(job)):
            return None
        # A name may tell the band, which the rows and the copy then hold.
        if band_name(Location(former).name, True) != band_name(job.location.name, True):
            self.forget(former)
            return None
        return self.take_over(job, former)

    def take_over(self, job: Job, former: str) -> Job:
        done = self._ledger.of(former)
        job, attempt = _as_known(job, latest := latest_of(done)), next_attempt(done)
        identity = {"fingerprint": latest.fingerprint, "signs": job.signs, "digest": job.digest}
        self._amend(
            former, new_source=job.source, new_path=job.path, new_attempt=attempt, **identity
        )
        self._ledger.rename(former, job.source, attempt)
        return job

    def other_name(self, job: Job) -> str | None:
        """One under which the catalog has this very file, through a link."""
        if job.signs and job.location.is_local:
            for source in self._ledger.with_signs(job.signs, _MOST_TRIED):
                if self._moves.place_of(source).resolved() == job.location.resolved():
                    return source
        return None

    def forget(self, source: str) -> None:
        if self._ledger.of(source):
            self._amend(source, is_removed=True)
            self._ledger.drop(source)

    def _amend(self, source: str, **changes: Any) -> None:
        known = latest_of(self._ledger.of(source)).attempt
        self._amendments.append(Amendment(source, known, **changes))

    def _holds(self, job: Job, row: Done) -> bool:
        assert job.signs
        if row.signs is None:  # format 1 knew only the size and the time
            return registry.without_reader(row.fingerprint or "") == outer_signs(job.signs)
        if row.signs == job.signs:
            return True
        if not row.digest or row.size != job.size:
            return False
        return row.digest == (job.digest or self._digest(job.location))

    def _former(self, job: Job) -> str | None:
        assert job.signs
        is_vacant = partial(self._is_vacant, job)
        for source in filter(is_vacant, self._ledger.alike(job.signs, _MOST_TRIED)):
            row = latest_of(self._ledger.of(source))
            # Many files share a size and a time, so for format 1 the name must agree too.
            if (row.signs or Location(source).name == job.location.name) and self._holds(job, row):
                return source
        if self._ledger.has_gone(job.size) and (digest := job.digest or self._digest(job.location)):
            return next(filter(is_vacant, self._ledger.gone_with_digest(digest, _MOST_TRIED)), None)
        return None

    def _is_vacant(self, job: Job, source: str) -> bool:
        return source != job.source and is_gone(self._moves.place_of(source))


def _digest(location: Location) -> str | None:
    with suppress(Exception):  # whoever reads it reports the cause
        return content_digest(location)
    return None


def _as_known(job: Job, row: Done) -> Job:
    """Its fingerprint stays, as its copy and its set are named by it; unless its reader has changed."""
    old, new = row.fingerprint or "", job.fingerprint or ""
    reader = new.removeprefix(registry.without_reader(new))
    fingerprint = registry.without_reader(old) + reader
    return replace(
        job, fingerprint=fingerprint, digest=job.digest or row.digest, found_at=row.found_at
    )

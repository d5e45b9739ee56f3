"""What is found under the SOURCEs, against what the catalog has there: the same, moved, or gone."""

import logging
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import chain
from pathlib import PurePath
from typing import NamedTuple

from noisepipe.catalog.amend import Amendment
from noisepipe.common.location import Location
from noisepipe.common.text import printable
from noisepipe.planning.discovery import Discovery, Found, Root, is_image
from noisepipe.planning.identity import Identities, is_gone, versioned
from noisepipe.planning.jobs import Job
from noisepipe.planning.ledger import Ledger, latest_of
from noisepipe.planning.moves import Moves
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.settings import Settings
from noisepipe.planning.summary import EMPTY, WAITING, Summary

log = logging.getLogger("noisepipe")

_ANOTHER_NAME = "another name of a source, through a link"
_SKEW = 600  # seconds by which a server's clock may be ahead


class Met(NamedTuple):
    found: Found
    job: Job
    is_moved: bool = False


class Survey:
    def __init__(
        self,
        ledger: Ledger,
        identities: Identities,
        settings: Settings,
        summary: Summary,
        passed: PassedOver,
    ) -> None:
        self._ledger = ledger
        self._moves = Moves(settings.remap)
        self._identities = identities
        self._settings = settings
        self._summary = summary
        self._passed = passed
        self._is_mounted = False
        self._dangling: list[str] = []

    def sources(
        self, roots: list[Root], out: Location | None, job_of: Callable[[Found, str], Job]
    ) -> Iterator[Met]:
        """Links come last, so that a file goes by its own name; and before them the new files that
        may be old ones moved, as only then is it known which are gone."""
        discovery = Discovery(roots, out, self._settings, self._passed)
        for root in roots:
            self._is_mounted, self._dangling = False, []
            excluded = self._summary.others["excluded"]
            for found in discovery.below(root):
                if not (job := self._versioned(found, job_of)):
                    continue
                is_new = not (job.problem or self._ledger.of(job.source))
                if (is_link := root.is_linked(found)) or (
                    is_new and self._ledger.has_size(job.size)
                ):
                    self._ledger.put_off(is_link, (found, job))
                else:
                    yield from self._identified(found, job)
            self._is_mounted |= self._summary.others["excluded"] > excluded
            self._note_the_gone(root)
            if root is not roots[-1]:
                self._passed.finish(root.target)
        for found, job in self._ledger.were_put_off():
            yield from self._identified(found, job)
        self._passed.finish(roots[-1].target)

    def newly_missing(self) -> Iterator[Amendment]:
        """Those that have not turned up elsewhere."""
        now = datetime.now(UTC)
        for source in self._ledger.newly_gone():
            self._summary.others["missing"] += 1
            yield Amendment(source, latest_of(self._ledger.of(source)).attempt, missing_since=now)

    def _versioned(self, found: Found, job_of: Callable[[Found, str], Job]) -> Job | None:
        names = self._moves.earlier_names(found.location)
        source = next(filter(self._ledger.of, names), str(found.location))
        if not self._ledger.is_first_sight(source):
            self._is_mounted = True
            return None
        done = self._ledger.of(source)
        if not (done or found.problem or is_image(found)):
            suffix = PurePath(found.location.name).suffix.lower()[:12]
            self._passed.add(found.location, f"unknown format ({suffix or 'no suffix'})")
            return None
        job, modified = versioned(job_of(found, source), found.entry)
        self._is_mounted |= not job.problem
        settle = self._settings.settle
        if settle and -_SKEW <= time.time() - (modified or found.entry.modified) < settle:
            self._passed.add(found.location, WAITING)
            return None
        if job.problem and any(row.fingerprint for row in done.values()) and is_gone(job.location):
            self._dangling += [] if latest_of(done).missing_since else [source]
            return None
        return job

    def _identified(self, found: Found, job: Job) -> Iterator[Met]:
        identities, done = self._identities, self._ledger.of(job.source)
        is_possible = not done and self._ledger.has_size(job.size)
        other = identities.other_name(job) if is_possible else None
        if not job.problem and found.real:
            is_alias = other and found.real != found.location
            if is_alias or not self._ledger.is_first_sight(f"real:{found.real}"):
                identities.forget(job.source)
                self._passed.add(found.location, _ANOTHER_NAME)
                return
        if other:
            moved: Job | None = identities.take_over(job, other)
        else:
            moved = identities.moved_here(job) if is_possible else None
        self._summary.others["moved"] += bool(moved)
        yield Met(found, moved or identities.recognised(job, done), bool(moved))

    def _note_the_gone(self, root: Root) -> None:
        for source in chain(self._dangling, self._unmet(root)):
            if not self._is_mounted:
                log.warning("%s", printable(f"{root.target}: {EMPTY}"))
                self._passed.add(root.target, EMPTY)
                return
            self._ledger.note_gone(source)

    def _unmet(self, root: Root) -> Iterator[str]:
        """Each is asked for by name, as it may only be excluded, or lie where listing failed."""
        for scope in self._moves.earlier_roots(root.scope):
            for source in self._ledger.unseen_below(scope):
                done = self._ledger.of(source)
                if all(row.problem and not row.fingerprint for row in done.values()):
                    self._identities.forget(source)  # a folder that could not be listed
                elif not latest_of(done).missing_since and is_gone(self._reached(source, root)):
                    yield source

    def _reached(self, source: str, root: Root) -> Location:
        """With the credentials that the SOURCE has, and the catalog has not."""
        place = self._moves.place_of(source)
        below = place.below(Location(str(root.base)))
        return root.base / below if below else place

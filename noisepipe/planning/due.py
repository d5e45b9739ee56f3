"""Which sources need work, and which work."""

import json
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import PurePath
from typing import Any

from noisepipe.common.errors import SourceError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.planning.discovery import Found, axes_for, is_image
from noisepipe.planning.jobs import File, Job, Membership, Place, Task, tasks_of
from noisepipe.planning.ledger import Done, Ledger, latest_of
from noisepipe.planning.outcomes import NO_PLANES
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.sets import Member, OmeSets, as_members, pattern_place, product_place
from noisepipe.planning.settings import Settings
from noisepipe.planning.summary import WAITING, Summary
from noisepipe.readers import registry
from noisepipe.store.check import is_whole
from noisepipe.store.layout import holds_axes
from noisepipe.store.workspace import Workspace


class Planner:
    """The members of sets come last, as only then are their sets complete."""

    def __init__(
        self,
        workspace: Workspace | None,
        ledger: Ledger,
        settings: Settings,
        summary: Summary,
        dry: bool = False,
    ) -> None:
        self._workspace = workspace
        self._ledger = ledger
        self._settings = settings
        self._summary = summary
        self._dry = dry
        self._moves = [(Location.of(old), Location.of(new)) for old, new in settings.remap.items()]
        self._ome = OmeSets()

    def for_run(self, sources: Iterable[Found], passed: PassedOver) -> Iterator[Job]:
        settings, tasks = self._settings, cache(partial(tasks_of, self._settings))
        for found in sources:
            source, done = self._catalogued(found.location)
            if not self._ledger.is_first_sight(source):
                continue
            if found.is_listed:
                if any(row.problem for row in done.values()):  # that failure is over
                    news = SourceError("Its members have rows of their own.", NO_PLANES)
                    job = Job(found.location, source, found.path, tasks(None), problem=news)
                    yield replace(job, attempt=_next_attempt(done))
                continue
            if not (done or found.problem or is_image(found)):
                suffix = PurePath(found.location.name).suffix.lower()[:12]
                passed.add(found.location, f"unknown format ({suffix or 'no suffix'})")
                continue
            if 0 <= time.time() - found.entry.modified < settings.settle and found.problem:
                passed.add(found.location, WAITING)
                continue
            by_name = not (found.problem or found.place)
            place = pattern_place(settings.sets, found.path, source) if by_name else None
            axes = axes_for(settings, found.path, source)
            own = tasks(axes, settings.sets if place else None)
            job = Job(found.location, source, found.path, own, problem=found.problem)
            job, modified = _versioned(job, found.entry)
            if 0 <= time.time() - modified < settings.settle:
                passed.add(found.location, WAITING)
                continue
            store = next((n for n in _copies(done, job.fingerprint) if holds_axes(n, axes)), None)
            whole = self._is_whole(store)
            wanted = settings.store and not whole and found.entry.kind == "file"
            job = replace(job, store=store if whole or wanted else None, make_copy=wanted)
            yield from self._now_or_with_its_set(job, done, found.place or place)
        yield from self._sets()

    def for_reprocess(self) -> Iterator[Job]:
        for source in self._ledger.sources():
            done = self._ledger.of(source)
            latest = latest_of(done)
            earlier: dict[str, Any] = json.loads(latest.settings)
            sets = self._settings.sets or earlier.get("sets")
            place = pattern_place(sets, latest.path, source)
            axes = axes_for(self._settings, latest.path, source) or earlier.get("axes")
            tasks = self._inherited(done, earlier, axes, sets if place else None)
            job = self._from_its_copy(Job(self._moved(source), source, latest.path, tasks), done)
            yield from self._now_or_with_its_set(job, done, place)
        yield from self._sets()

    def _from_its_copy(self, job: Job, done: dict[str, Done]) -> Job:
        """Or else from the original, which also mends the copy."""
        fingerprint = latest_of(done).fingerprint
        store = next(_copies(done, fingerprint), None)
        if self._is_whole(store):
            size = int((fingerprint or "0").partition("-")[0])
            return replace(job, fingerprint=fingerprint, size=size, store=store, from_store=True)
        job, _ = _versioned(job, None)
        if not job.problem:
            same = job.fingerprint == fingerprint
            return replace(job, store=store if same else None, make_copy=bool(store))
        if store:
            cause = f"its copy {store} is damaged, and the original cannot be read: {job.problem}"
            job = replace(job, problem=SourceError(cause, retry=True))
        return replace(job, fingerprint=fingerprint, store=store)  # no reason to displace good rows

    def _inherited(
        self, done: dict[str, Done], earlier: dict[str, Any], axes: str | None, sets: str | None
    ) -> tuple[Task, ...]:
        """What the user does not set now stays as it was for this source."""
        selection = self._settings.selection(earlier)
        named = "methods" in self._settings.model_fields_set
        tasks = []
        for name in dict.fromkeys(self._settings.methods if named else done):
            options = json.loads(done[name].settings).get("options", {}) if name in done else {}
            options |= self._settings.options.get(name, {})
            tasks.append(Task(name, selection, options, axes, sets))
        return tuple(tasks)

    def _now_or_with_its_set(
        self, job: Job, done: dict[str, Done], place: Place | None
    ) -> Iterator[Job]:
        place = place or _stated_place(job, done) or product_place(job.source)
        # The header of a source whose rows are current is not read again.
        if not (place or job.problem) and self._due(job, done):
            place = self._ome.place(job.location, job.source)
        if place:
            self._ledger.defer(place, replace(job, membership=Membership(place)))
        else:
            yield from self._if_due(job, done)

    def _sets(self) -> Iterator[Job]:
        """Members that only the catalog knows count too, so that a run on some of a set's files
        gives them the same rows as a run on all."""
        for name, jobs, others in self._ledger.sets():
            found = [
                Member(place, job.file, job, _is_readable(self._ledger.of(job.source), job))
                for place, job in jobs
            ]
            for source in others:
                row = latest_of(self._ledger.of(source))
                if row.place and row.place.name == name:
                    axes = json.loads(row.settings).get("axes")
                    file = File(
                        self._moved(source),
                        source,
                        row.fingerprint,
                        axes,
                        row.store,
                        True,
                        row.place.facts,
                    )
                    found.append(Member(row.place, file, None, None))
            for job in as_members(found):
                yield from self._if_due(job, self._ledger.of(job.source))

    def _if_due(self, job: Job, done: dict[str, Done]) -> Iterator[Job]:
        if tasks := self._due(job, done):
            yield replace(job, tasks=tasks, attempt=_next_attempt(done))
        elif problems := [p for task in job.tasks if (p := done[task.name].problem)]:
            self._summary.others["failed_before"] += 1
            self._summary.note_failure(problems[0])
        else:
            self._summary.others["unchanged"] += 1

    def _due(self, job: Job, done: dict[str, Done]) -> tuple[Task, ...]:
        return tuple(task for task in job.tasks if self._is_due(job, task, done.get(task.name)))

    def _is_due(self, job: Job, task: Task, done: Done | None) -> bool:
        if done is None or self._settings.force or done.fingerprint != job.fingerprint:
            return True
        if any(getattr(done, k) != task.columns[k] for k in ("method_version", "settings_hash")):
            return True
        if done.problem:
            return done.transient or self._settings.retry_failed
        if done.set_state != job.membership.columns(task).get("set_state"):
            return True
        return job.make_copy or done.store != job.store

    def _is_whole(self, store: str | None) -> bool:
        if not (store and self._workspace):
            return False
        group = self._workspace.root / store
        # In an object store, asking would cost requests for every unchanged source.
        return not group.is_local or is_whole(group, remember=not self._dry)

    def _catalogued(self, location: Location) -> tuple[str, dict[str, Done]]:
        """A source that has moved keeps the name under which it was first catalogued."""
        for old, new in self._moves:
            if (below := location.below(new)) is not None:
                name = str(old / below if below else old)
                if done := self._ledger.of(name):
                    return name, done
        return str(location), self._ledger.of(str(location))

    def _moved(self, source: str) -> Location:
        for old, new in self._moves:
            if (below := Location(source).below(old)) is not None:
                return new / below if below else new
        return Location(source)


def _stated_place(job: Job, done: dict[str, Done]) -> Place | None:
    """One that the source's name does not tell."""
    places = (row.place for row in done.values() if row.fingerprint == job.fingerprint)
    return next((place for place in places if place and place.kind in ("ome", "stac")), None)


def _next_attempt(done: dict[str, Done]) -> int:
    """Later than every known one, even if another machine's clock was ahead."""
    return max([time.time_ns(), *(row.attempt + 1 for row in done.values())])


def _copies(done: dict[str, Done], fingerprint: str | None) -> Iterator[str]:
    """The latest first."""
    rows = sorted(done.values(), key=lambda row: -row.attempt)
    return (row.store for row in rows if row.store and row.fingerprint == fingerprint)


def _is_readable(done: dict[str, Done], job: Job) -> bool | None:
    known = [r for r in done.values() if r.fingerprint == job.fingerprint and not r.transient]
    return any(not row.problem for row in known) if known else None


def _versioned(job: Job, entry: Entry | None) -> tuple[Job, float]:
    """The job with its source's fingerprint, and when that source last changed."""
    if job.problem:
        return job, 0
    try:
        if entry is None or entry.kind == "other":
            entry = job.location.entry()
        if entry.kind == "other":
            raise OSError("it is a pipe or a device, not a file")
        found = registry.version_of(job.location, entry)
    except Exception as error:
        return replace(job, problem=SourceError(explain(error), retry=True)), 0
    return replace(job, fingerprint=found.fingerprint, size=found.size), found.modified

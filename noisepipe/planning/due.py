"""Which sources need work, and which work."""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

from noisepipe.catalog.amend import Amendment
from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.planning.discovery import Found, Root, axes_for
from noisepipe.planning.identity import Identities, next_attempt, versioned
from noisepipe.planning.jobs import File, Job, Membership, Place, Task, tasks_of
from noisepipe.planning.ledger import Done, Ledger, latest_of
from noisepipe.planning.moves import Moves
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.sets import Member, OmeSets, as_members, pattern_place, product_place
from noisepipe.planning.settings import Settings
from noisepipe.planning.summary import Summary
from noisepipe.planning.survey import Survey
from noisepipe.store.check import is_whole
from noisepipe.store.layout import holds_axes
from noisepipe.store.workspace import Workspace

_IDENTITY = ("fingerprint", "signs", "digest", "size", "found_at", "missing_since")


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
        self._moves = Moves(settings.remap)
        self._ome = OmeSets()
        self._tasks = cache(partial(tasks_of, settings))
        self.amendments: deque[Amendment] = deque()  # to be committed before any later job's rows
        self._identities = Identities(ledger, self._moves, self.amendments)

    def for_run(self, roots: list[Root], out: Location | None, passed: PassedOver) -> Iterator[Job]:
        survey = Survey(self._ledger, self._identities, self._settings, self._summary, passed)
        for found, job, is_moved in survey.sources(roots, out, self._job):
            done = self._ledger.of(job.source)
            store = next(
                (n for n in _copies(done, job.fingerprint) if holds_axes(n, job.axes)), None
            )
            whole = self._is_whole(store)
            wanted = self._settings.store and not whole and found.entry.kind == "file"
            job = replace(job, store=store if whole or wanted else None, make_copy=wanted)
            place = found.place or self._named_place(found, job.source)
            yield from self._now_or_with_its_set(job, done, place, is_moved)
        self.amendments.extend(survey.newly_missing())
        yield from self._sets()

    def _job(self, found: Found, source: str) -> Job:
        sets = self._settings.sets if self._named_place(found, source) else None
        tasks = self._tasks(axes_for(self._settings, found.path, source), sets)
        return Job(found.location, source, found.path, tasks, problem=found.problem)

    def _named_place(self, found: Found, source: str) -> Place | None:
        if found.problem or found.place:
            return None
        return pattern_place(self._settings.sets, found.path, source)

    def for_reprocess(self) -> Iterator[Job]:
        for source in self._ledger.sources():
            done = self._ledger.of(source)
            if not done:  # forgotten meanwhile
                continue
            latest = latest_of(done)
            earlier: dict[str, Any] = json.loads(latest.settings)
            sets = self._settings.sets or earlier.get("sets")
            place = pattern_place(sets, latest.path, source)
            axes = axes_for(self._settings, latest.path, source) or earlier.get("axes")
            tasks = self._inherited(done, earlier, axes, sets if place else None)
            job = Job(self._moves.place_of(source), source, latest.path, tasks)
            job = self._from_its_copy(job, done)
            if job.problem and job.missing_since:
                self._summary.others["out_of_reach"] += 1
            else:
                yield from self._now_or_with_its_set(job, done, place)
        yield from self._sets()

    def _from_its_copy(self, job: Job, done: dict[str, Done]) -> Job:
        """Or else from the original, which also mends the copy."""
        latest = latest_of(done)
        store = next(_copies(done, latest.fingerprint), None)
        known = replace(job, store=store, **{name: getattr(latest, name) for name in _IDENTITY})
        if self._is_whole(store):
            return replace(known, from_store=True)
        job = self._identities.recognised(versioned(job, None)[0], done)
        if not job.problem:
            same = job.fingerprint == latest.fingerprint
            return replace(job, store=store if same else None, make_copy=bool(store))
        cause = f"its copy {store} is damaged, and the original cannot be read: {job.problem}"
        return replace(known, problem=SourceError(cause, retry=True) if store else job.problem)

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
        self, job: Job, done: dict[str, Done], place: Place | None, is_moved: bool = False
    ) -> Iterator[Job]:
        place = (
            place or (None if is_moved else _stated_place(job, done)) or product_place(job.source)
        )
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
                        self._moves.place_of(source),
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
            # Where the storage fails, nothing says that the content has changed.
            same = (row for row in done.values() if job.fingerprint in (None, row.fingerprint))
            sound = {row.method: row.attempt for row in same if not row.problem}
            yield replace(job, tasks=tasks, attempt=next_attempt(done), sound=sound)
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
        in_its_set = job.membership.columns(task)
        if done.problem:
            is_regrouped = not job.problem and done.image_set != in_its_set.get("image_set")
            return done.transient or self._settings.retry_failed or is_regrouped
        if done.set_state != in_its_set.get("set_state"):
            return True
        return job.make_copy or done.store != job.store

    def _is_whole(self, store: str | None) -> bool:
        if not (store and self._workspace):
            return False
        group = self._workspace.root / store
        # In an object store, asking would cost requests for every unchanged source.
        return not group.is_local or is_whole(group, remember=not self._dry)


def _stated_place(job: Job, done: dict[str, Done]) -> Place | None:
    """One that the source's name does not tell."""
    places = (row.place for row in done.values() if row.fingerprint == job.fingerprint)
    return next((place for place in places if place and place.kind in ("ome", "stac")), None)


def _copies(done: dict[str, Done], fingerprint: str | None) -> Iterator[str]:
    """The latest first."""
    rows = sorted(done.values(), key=lambda row: -row.attempt)
    return (row.store for row in rows if row.store and row.fingerprint == fingerprint)


def _is_readable(done: dict[str, Done], job: Job) -> bool | None:
    known = [r for r in done.values() if r.fingerprint == job.fingerprint and not r.transient]
    return any(not row.problem for row in known) if known else None

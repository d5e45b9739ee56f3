"""Which sources need work, and which work."""

import json
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from noisepipe.common.errors import SourceError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.planning.discovery import Found
from noisepipe.planning.jobs import Job, Task, tasks_of
from noisepipe.planning.ledger import Done, Ledger
from noisepipe.planning.settings import Settings
from noisepipe.planning.summary import Summary
from noisepipe.readers import members, registry
from noisepipe.store.layout import METADATA
from noisepipe.store.workspace import Workspace


class Planner:
    def __init__(
        self, workspace: Workspace, ledger: Ledger, settings: Settings, summary: Summary
    ) -> None:
        self._workspace = workspace
        self._ledger = ledger
        self._settings = settings
        self._summary = summary
        self._moves = [(Location.of(old), Location.of(new)) for old, new in settings.remap.items()]

    def for_run(self, sources: Iterable[Found]) -> Iterator[Job]:
        tasks = tasks_of(self._settings)
        for found in sources:
            source, done = self._catalogued(found.location)
            if not self._ledger.is_first_sight(source):
                continue
            if not (done or found.problem or _is_image(found)):
                self._summary.others["passed_over"] += 1
                continue
            job = Job(found.location, source, found.path, tasks, problem=found.problem)
            job, modified = _versioned(job, found.entry)
            if 0 <= time.time() - modified < self._settings.settle:
                self._summary.others["waiting"] += 1
                continue
            store = self._copy(done, job.fingerprint)
            wanted = self._settings.store and not store and found.entry.kind == "file"
            yield from self._if_due(replace(job, store=store, make_copy=wanted), done)

    def for_reprocess(self) -> Iterator[Job]:
        for source in self._ledger.sources():
            done = self._ledger.of(source)
            latest = max(done.values(), key=lambda row: row.attempt)
            job = Job(self._moved(source), source, latest.path, self._inherited(done, latest))
            if store := self._copy(done, latest.fingerprint):
                size = int((latest.fingerprint or "0").partition("-")[0])
                job = replace(
                    job, fingerprint=latest.fingerprint, size=size, store=store, from_store=True
                )
            else:
                job, _ = _versioned(job, None)
            if job.problem:  # the original is gone, which is no reason to displace good rows
                job = replace(job, fingerprint=latest.fingerprint)
            yield from self._if_due(job, done)

    def _inherited(self, done: dict[str, Done], latest: Done) -> tuple[Task, ...]:
        """What the user does not set now stays as it was for this source."""
        earlier: dict[str, Any] = json.loads(latest.settings)
        earlier.pop("options", None)
        selection = self._settings.selection(earlier)
        named = "methods" in self._settings.model_fields_set
        tasks = []
        for name in dict.fromkeys(self._settings.methods if named else done):
            options = json.loads(done[name].settings).get("options", {}) if name in done else {}
            tasks.append(Task(name, selection, options | self._settings.options.get(name, {})))
        return tuple(tasks)

    def _if_due(self, job: Job, done: dict[str, Done]) -> Iterator[Job]:
        if tasks := tuple(
            task for task in job.tasks if self._is_due(job, task, done.get(task.name))
        ):
            # Later than every known attempt, even if another machine's clock was ahead.
            attempt = max([time.time_ns(), *(row.attempt + 1 for row in done.values())])
            yield replace(job, tasks=tasks, attempt=attempt)
        elif problems := [p for task in job.tasks if (p := done[task.name].problem)]:
            self._summary.others["failed_before"] += 1
            self._summary.note_failure(problems[0])
        else:
            self._summary.others["unchanged"] += 1

    def _is_due(self, job: Job, task: Task, done: Done | None) -> bool:
        if done is None or self._settings.force or done.fingerprint != job.fingerprint:
            return True
        if any(getattr(done, k) != task.columns[k] for k in ("method_version", "settings_hash")):
            return True
        if done.problem:
            return done.transient or self._settings.retry_failed
        return job.make_copy or done.store != job.store

    def _copy(self, done: dict[str, Done], fingerprint: str | None) -> str | None:
        for row in done.values():
            if row.store and row.fingerprint == fingerprint:
                group = self._workspace.root / row.store
                # In an object store, asking would cost a request for every unchanged source.
                if not group.is_local or (group / METADATA).exists():
                    return row.store
        return None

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


def _is_image(found: Found) -> bool:
    if found.entry.kind == "directory" or registry.named_format(found.location.name):
        return True
    try:
        return found.entry.kind == "file" and registry.format_of(found.location) is not None
    except Exception:  # unreadable, and not named as an image
        return False


def _versioned(job: Job, entry: Entry | None) -> tuple[Job, float]:
    """The job with its source's fingerprint, and when that source last changed."""
    if job.problem:
        return job, 0
    try:
        if entry is None or entry.kind == "other":
            entry = job.location.entry()
        if entry.kind == "other":
            raise OSError("it is a pipe or a device, not a file")
        found = members.version(job.location, entry)
    except Exception as error:
        return replace(job, problem=SourceError(explain(error), retry=True)), 0
    return replace(job, fingerprint=found.fingerprint, size=found.size), found.modified

"""What the coordinator and its workers tell each other."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from re import search
from typing import Any, NamedTuple

from noisepipe.catalog.schema import Row
from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.common.validation import Checked
from noisepipe.estimators import load_method
from noisepipe.estimators.method import Method
from noisepipe.planning.settings import Selection, Settings, provenance
from noisepipe.store.workspace import Workspace

TRANSIENT = "transient"  # the flag of a failure that the next run tries again
NO_PLANES = "no_planes"  # the flag of a source of which nothing is selected
_MOST_THREADS = 8  # each holds a few chunks


@dataclass(frozen=True)
class Task:
    """One method with its settings."""

    name: str
    selection: Selection
    given: dict[str, Any]

    @property
    def method(self) -> Method:
        return load_method(self.name)

    @cached_property
    def options(self) -> Checked:
        return self.method.options(self.given)

    @cached_property
    def columns(self) -> Row:
        text, digest = provenance(self.selection, self.options)
        return {
            "method": self.name,
            "method_version": self.method.version,
            "settings": text,
            "settings_hash": digest,
        }


def tasks_of(settings: Settings) -> tuple[Task, ...]:
    selection = settings.selection()
    names = dict.fromkeys(settings.methods)
    return tuple(Task(name, selection, settings.options.get(name, {})) for name in names)


@dataclass(frozen=True)
class Job:
    """One source, and the methods that are due. All its tasks share one selection."""

    location: Location
    source: str  # its name in the catalog
    path: str
    tasks: tuple[Task, ...]
    fingerprint: str | None = None
    size: int = 0
    attempt: int | None = None
    store: str | None = None  # its finished copy, if it has one
    from_store: bool = False  # read that copy, not the original
    make_copy: bool = False
    problem: SourceError | None = None  # found while listing it

    @property
    def selection(self) -> Selection:
        return self.tasks[0].selection

    @cached_property
    def labels(self) -> dict[str, str]:
        pattern = self.selection.path_fields
        found = pattern and (search(pattern, self.path) or search(pattern, self.source))
        fields = {k: v for k, v in found.groupdict().items() if v is not None} if found else {}
        return self.selection.labels | fields


@dataclass(frozen=True)
class Context:
    """What holds for every source of a run."""

    chunk: int
    max_pixels: int
    timeout: float
    workspace: Workspace | None = None
    run: str | None = None
    threads: int = 1  # for one large source

    def on_cores(self, cores: int) -> "Context":
        return replace(self, threads=min(cores, _MOST_THREADS))


class Batch(NamedTuple):
    context: Context
    jobs: list[Job]


@dataclass
class Outcome:
    """All of one source's rows. They are committed together or not at all."""

    source: str
    size: int
    rows: list[Row] = field(default_factory=list)


def base_row(job: Job, task: Task, context: Context) -> Row:
    return task.columns | {
        "source": job.source,
        "path": job.path,
        "fingerprint": job.fingerprint,
        "attempt": job.attempt,
        "run": context.run,
        "labels": job.labels,
        "instrument": job.labels.get("instrument"),
        "processed_at": datetime.now(UTC),
        "store": job.store,
    }


def failure(job: Job, context: Context, error: SourceError) -> Outcome:
    cause = {
        "status": "failed",
        "flags": [error.flag, *([TRANSIENT] if error.retry else [])],
        "message": f"{job.source}: {error}",
    }
    return Outcome(job.source, job.size, [base_row(job, t, context) | cause for t in job.tasks])

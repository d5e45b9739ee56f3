"""What the coordinator asks of its workers."""

import hashlib
import json
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property, lru_cache
from re import search
from typing import Any, Literal, NamedTuple

from noisepipe.catalog.schema import Row
from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.common.validation import Checked
from noisepipe.estimators import load_method
from noisepipe.estimators.method import Method
from noisepipe.planning.settings import Selection, Settings, provenance
from noisepipe.readers.image import Facts
from noisepipe.store.workspace import Workspace

MOST_SIBLINGS = 4
STORAGE = "\0"  # in place of a member's name: bytes are being fetched, and not decoded
_LARGE_MEMBER = 1 << 22  # bytes
_MOST_THREADS = 8  # each holds a few chunks


@dataclass(frozen=True)
class Task:
    """One method with its settings."""

    name: str
    selection: Selection
    given: dict[str, Any]
    axes: str | None = None  # these two only where they apply to the source
    sets: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Equal tasks arrive as one, which works out its columns once."""
        return _task_from, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps((self.name, self.selection, self.given, self.axes, self.sets))

    @cached_property
    def method(self) -> Method:
        return load_method(self.name)

    @cached_property
    def options(self) -> Checked:
        return self.method.options(self.given)

    @cached_property
    def columns(self) -> Row:
        text, digest = provenance(self.selection, self.options, axes=self.axes, sets=self.sets)
        return {
            "method": self.name,
            "method_version": self.method.version,
            "settings": text,
            "settings_hash": digest,
        }

    @property
    def uses_siblings(self) -> bool:
        return self.selection.siblings and self.method.uses_siblings


@lru_cache(64)
def _task_from(pickled: bytes) -> Task:
    return Task(*pickle.loads(pickled))


def tasks_of(settings: Settings, axes: str | None, sets: str | None = None) -> tuple[Task, ...]:
    selection, names = settings.selection(), dict.fromkeys(settings.methods)
    return tuple(Task(n, selection, settings.options.get(n, {}), axes, sets) for n in names)


class File(NamedTuple):
    """All that it takes to read a source."""

    location: Location
    source: str
    fingerprint: str | None
    axes: str | None
    store: str | None  # its copy, which need not be finished
    from_store: bool
    facts: str = ""  # see Place


class Place(NamedTuple):
    """A source's place in a set."""

    name: str  # the set's
    kind: str  # "pattern", "product", "ome" or "stac"
    keys: dict[str, str]  # by axis, as the file's name or header gives them
    facts: str = ""  # what the set says of each of its bands, as JSON


@dataclass(frozen=True)
class Membership:
    place: Place | None = None
    has_others: bool = False
    position: dict[str, int] = field(default_factory=dict)  # where the set names the planes
    neighbours: dict[str, tuple[File, ...]] = field(default_factory=dict)  # the nearest first
    frames: tuple[File, ...] = ()  # for the member that measures a movie
    rivals: tuple[File, ...] = ()  # it does not, if one of these can be read

    def columns(self, task: Task) -> Row:
        """`set_state` changes whenever the task's rows would."""
        if not self.place:
            return {}
        used = [*self.frames] if task.method.over_frames else []
        used += [file for files in self.neighbours.values() for file in files if task.uses_siblings]
        versions = [(file.source, file.fingerprint, file.axes) for file in used]
        basis = json.dumps([self.has_others, self.position, list(self.neighbours), versions])
        state = self.place._asdict() | {"with": hashlib.sha256(basis.encode()).hexdigest()[:16]}
        return {
            "image_set": self.place.name if self.has_others else None,
            "set_state": json.dumps(state),
        }


class Part(NamedTuple):
    """Some of a large source's work: `store` copies regions, `measure` does slabs of planes, and
    `spread` does so as Dask graphs on the cluster."""

    kind: Literal["store", "measure", "spread"]
    pieces: tuple[tuple[int, range], ...]  # an image's number, and those of its regions or slabs
    name: str = ""  # under which its rows are saved


@dataclass(frozen=True)
class Job:
    """One source, and the methods that are due. All its tasks share one selection."""

    location: Location
    source: str  # its name in the catalog
    path: str
    tasks: tuple[Task, ...]
    fingerprint: str | None = None
    signs: str | None = None
    digest: str | None = None
    found_at: datetime | None = None  # None for new content
    missing_since: datetime | None = None
    sound: Mapping[str, int] = field(default_factory=dict)  # its content's good attempts
    size: int = 0
    attempt: int | None = None
    store: str | None = None  # its copy; with `make_copy`, one that is damaged or gone
    from_store: bool = False  # read that copy, not the original
    make_copy: bool = False
    problem: SourceError | None = None  # found while listing it
    membership: Membership = field(default_factory=Membership)
    shunned: frozenset[str] = frozenset()  # members that have crashed or hung their decoder
    part: Part | None = None
    closing: bool = False  # its parts have had their turn
    mending: bool = False  # its copy has turned out to be damaged

    @property
    def selection(self) -> Selection:
        return self.tasks[0].selection

    @property
    def axes(self) -> str | None:
        return self.tasks[0].axes

    @property
    def file(self) -> File:
        facts = self.membership.place.facts if self.membership.place else ""
        return File(
            self.location,
            self.source,
            self.fingerprint,
            self.axes,
            self.store,
            self.from_store,
            facts,
        )

    @property
    def reads_neighbours(self) -> bool:
        has_some = any(self.membership.neighbours.values())
        return has_some and any(task.uses_siblings for task in self.tasks)

    @property
    def company(self) -> tuple[str, str | None] | None:
        """Large members that read each other's originals go to one worker, which decodes each once."""
        place = self.membership.place
        if not (place and self.reads_neighbours) or self.make_copy or self.store:
            return None
        return (place.name, place.keys.get("grid")) if self.size >= _LARGE_MEMBER else None

    @cached_property
    def labels(self) -> dict[str, str]:
        pattern = self.selection.path_fields
        found = pattern and (search(pattern, self.path) or search(pattern, self.source))
        fields = {k: v for k, v in found.groupdict().items() if v is not None} if found else {}
        return self.selection.labels | fields

    @cached_property
    def labelled(self) -> Facts:
        return Facts.labelled(self.labels)

    def uses_the_network(self, context: "Context") -> bool:
        is_stored_away = context.workspace and not context.workspace.root.is_local
        return "://" in self.location.url or bool(is_stored_away)

    def anew(self, **changes: Any) -> "Job":
        return replace(self, part=None, closing=False, **changes)


@dataclass(frozen=True)
class Context:
    """What holds for every source of a run."""

    chunk: int
    max_pixels: int
    timeout: float
    workspace: Workspace | None = None
    run: str | None = None
    on_cluster: bool = False
    started_at: datetime | None = None
    dry: bool = False  # only describe each source
    threads: int | None = 1  # for one large source; None leaves it to Dask's current scheduler

    @property
    def small_member(self) -> int:
        """The bytes up to which a set's member is decoded whole, and kept for the next few jobs."""
        return 4 * self.chunk**2

    def on_cores(self, cores: int) -> "Context":
        return replace(self, threads=min(cores, _MOST_THREADS))


class Batch(NamedTuple):
    context: Context
    jobs: list[Job]

"""From files, folders and globs to sources, lazily."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple

from noisepipe.common.errors import SourceError, UsageError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.common.text import storable
from noisepipe.planning.sets import pattern_place
from noisepipe.planning.settings import Settings
from noisepipe.readers import members, registry
from noisepipe.store.workspace import MARKER

_EXAMPLES = 3


class Found(NamedTuple):
    location: Location
    path: str
    entry: Entry
    problem: SourceError | None = None


@dataclass(frozen=True)
class Root:
    """One SOURCE argument."""

    base: Location  # what `path` is relative to
    target: Location
    is_pattern: bool = False

    def matches(self) -> Iterator[Location]:
        if not self.is_pattern:
            yield self.target
        elif self.base.is_local:
            pattern = self.target.below(self.base) or ""
            for name in glob.iglob(pattern, root_dir=self.base.url, recursive=True):
                yield self.base / name.rstrip("/")
        else:
            files, pattern = self.target.filesystem()
            prefix = self.base.filesystem()[1].rstrip("/")
            for name in files.glob(pattern):
                yield self.base / name[len(prefix) :].strip("/")


def checked_roots(sources: Iterable[str | os.PathLike[str]], out: Location | None) -> list[Root]:
    roots = [_root(source) for source in sources]
    if not roots:
        raise UsageError("give at least one SOURCE")
    for root in roots:
        within = root.target.resolved().below(out.resolved()) if out else None
        if within is not None and within.partition("/")[0] in ("", "images", "catalog", "runs"):
            raise UsageError(f"{root.target} is part of the workspace {out}: choose another --out")
    return roots


def _root(source: str | os.PathLike[str]) -> Root:
    target = Location.of(source)
    try:
        if os.fspath(source) and target.exists():  # first: brackets may be part of a name
            is_folder = target.entry().kind == "directory"
            is_store = is_folder and members.is_store(target)
            return Root(target if is_folder and not is_store else target.parent, target)
        base = target
        while glob.has_magic(base.url) and not base.exists():
            base = base.parent
        if base == target:
            raise UsageError(f"{target} does not exist")
        root = Root(base, target, is_pattern=True)
        if next(root.matches(), None) is None:
            raise UsageError(f"nothing matches {target}")
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(f"{target} cannot be reached: {explain(error)}") from error
    return root


class Discovery:
    """Iterate for the sources. `counts` tells what else was met."""

    def __init__(
        self, roots: list[Root], out: Location | None, settings: Settings, counts: Counter[str]
    ) -> None:
        self._roots = roots
        self._out = out
        self._settings = settings
        self._counts = counts

    def __iter__(self) -> Iterator[Found]:
        for root in self._roots:
            for location in root.matches():
                if root.is_pattern and self._is_inner(location, root.base):
                    continue
                try:
                    entry = location.entry()
                except OSError:
                    entry = Entry(location.name, "other")
                yield from self._visit(location, entry, root, ancestors=())

    def _is_inner(self, match: Location, base: Location) -> bool:
        """Whether a pattern has matched something inside a store or the workspace."""
        folders = (match.below(base) or "").lower().split("/")[:-1]
        in_workspace = self._out is not None and match.below(self._out) is not None
        return in_workspace or any(f.endswith(".zarr") for f in folders)

    def _visit(
        self, location: Location, entry: Entry, root: Root, ancestors: tuple[Location, ...]
    ) -> Iterator[Found]:
        path = storable(location.below(root.base) or "")
        is_folder = entry.kind == "directory"
        hidden = entry.name.startswith(".") or entry.name == "__MACOSX"
        if hidden and not (is_folder and location == root.target):
            self._counts["passed_over"] += 1
        elif path and _matches(path, self._settings.exclude):
            self._counts["excluded"] += 1
        elif is_folder:
            yield from self._folder(location, entry, path, root, ancestors)
        elif members.is_sidecar(location):
            self._counts["passed_over"] += 1
        else:
            yield from self._included(Found(location, path, entry))

    def _folder(
        self, folder: Location, entry: Entry, path: str, root: Root, ancestors: tuple[Location, ...]
    ) -> Iterator[Found]:
        real = folder.resolved()
        if real in ancestors:  # a link back up
            return
        try:
            children = folder.children()
        except Exception as error:
            problem = SourceError(f"the folder cannot be listed: {explain(error)}", retry=True)
            yield Found(folder, path, entry, problem)
            return
        names = {child.name for child in children}
        if names & members.STORE_MARKS:
            yield from self._included(Found(folder, path, entry))
        elif MARKER not in names:
            for child in children:
                yield from self._visit(folder / child.name, child, root, (*ancestors, real))

    def _included(self, found: Found) -> Iterator[Found]:
        if self._settings.include and not _matches(found.path, self._settings.include):
            self._counts["excluded"] += 1
        else:
            yield found


def is_image(found: Found) -> bool:
    if found.entry.kind == "directory" or registry.named_format(found.location.name):
        return True
    try:
        return found.entry.kind == "file" and registry.format_of(found.location) is not None
    except Exception:  # unreadable, and not named as an image
        return False


def _takes_axes(pattern: str, path: str, source: str) -> bool:
    """A source's own name counts too, though it may look like a pattern."""
    return pattern in (path, source) or _matches(path, [pattern]) or _matches(source, [pattern])


def axes_for(settings: Settings, path: str, source: str) -> str | None:
    matching = (axes for key, axes in settings.axes.items() if _takes_axes(key, path, source))
    return next(matching, None)


def check_patterns(
    axes: Mapping[str, str], sets: str | None, names: Iterable[tuple[str, str]]
) -> None:
    """A mistyped pattern would leave its sources with the wrong axes, and no one the wiser. `names`
    gives each source's path and full name, and is read only until every pattern has a match."""
    tests: dict[str, Callable[[str, str], object]] = {
        f"--axes '{pattern}={given}'": partial(_takes_axes, pattern)
        for pattern, given in axes.items()
    }
    if sets:
        tests[f"--sets '{sets}'"] = partial(pattern_place, sets)
    examples: list[str] = []
    for path, source in names if tests else ():
        examples = [*examples, path][:_EXAMPLES]
        if not (tests := {flag: test for flag, test in tests.items() if not test(path, source)}):
            return
    if examples:
        raise UsageError(
            f"{next(iter(tests))} matches no source. Their paths are such as {', '.join(examples)}"
        )


def _matches(path: str, patterns: Iterable[str]) -> bool:
    """Case apart: the whole path, or any tail of it. `*` crosses folders."""
    return any(
        fnmatchcase(f"/{path.lower()}", f"*/{pattern.lower().removeprefix('**/').strip('/')}")
        for pattern in patterns
    )

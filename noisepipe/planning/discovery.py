"""From files, folders and globs to sources, lazily."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, partial
from typing import NamedTuple

from noisepipe.common.containers import is_gzip
from noisepipe.common.errors import SourceError, UsageError, explain
from noisepipe.common.location import Entry, Location
from noisepipe.planning import stac
from noisepipe.planning.jobs import Place
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.sets import pattern_place
from noisepipe.planning.settings import Settings
from noisepipe.planning.summary import EXCLUDED
from noisepipe.readers import members, registry
from noisepipe.readers.products import is_auxiliary
from noisepipe.store.workspace import MARKER

_EXAMPLES = 3


class Found(NamedTuple):
    location: Location
    path: str
    entry: Entry
    problem: SourceError | None = None
    place: Place | None = None  # as a STAC item gives it
    real: Location | None = None  # on this machine, without any link


@dataclass(frozen=True)
class Root:
    """One SOURCE argument."""

    base: Location  # what `path` is relative to
    target: Location
    is_pattern: bool = False

    @property
    def scope(self) -> Location:
        """Where its sources lie."""
        return self.base if self.is_pattern or _may_be_stac(self.target) else self.target

    @cached_property
    def _real_base(self) -> Location:
        return self.base.resolved()

    def is_linked(self, found: Found) -> bool:
        """Whether it was reached through a link within this SOURCE."""
        return bool(
            found.real and found.real.below(self._real_base) != found.location.below(self.base)
        )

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
        if target.is_on_the_web and "?" in target.url:  # a query, and no pattern
            raise UsageError(f"{target} does not exist")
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
    """Iterate for the sources. `passed` hears of every other file."""

    def __init__(
        self, roots: list[Root], out: Location | None, settings: Settings, passed: PassedOver
    ) -> None:
        self._roots = roots
        self._out = out
        self._settings = settings
        self._passed = passed

    def __iter__(self) -> Iterator[Found]:
        for root in self._roots:
            yield from self.below(root)

    def below(self, root: Root) -> Iterator[Found]:
        for location in root.matches():
            if root.is_pattern and self._is_inner(location, root.base):
                continue
            entry = _entry(location)
            if entry.kind == "file" and _may_be_stac(location) and stac.is_stac(location):
                yield from self._assets(location, root)
            else:
                yield from self._visit(location, entry, root, ancestors=())

    def _is_inner(self, match: Location, base: Location) -> bool:
        """Whether a pattern has matched something inside a store or the workspace."""
        folders = (match.below(base) or "").lower().split("/")[:-1]
        in_workspace = self._out is not None and match.below(self._out) is not None
        return in_workspace or any(f.endswith(".zarr") for f in folders)

    def _assets(self, catalog: Location, root: Root) -> Iterator[Found]:
        for location, place, problem in stac.assets(catalog):
            path = _path(location, root)
            if problem:
                yield Found(location, path, Entry(location.name, "other"), problem)
            elif not place or members.is_sidecar(location):
                self._passed.add(location, "a preview, mask or description in a STAC item")
            else:
                for found in self._visit(location, _entry(location), root, ancestors=()):
                    yield found._replace(place=place) if found.location == location else found

    def _visit(
        self, location: Location, entry: Entry, root: Root, ancestors: tuple[Location, ...]
    ) -> Iterator[Found]:
        real = location.resolved() if entry.is_link or not ancestors else ancestors[-1] / entry.name
        found = Found(
            location, _path(location, root), entry, real=None if "://" in real.url else real
        )
        is_folder = entry.kind == "directory"
        hidden = entry.name.startswith(".") or entry.name == "__MACOSX"
        if hidden and not (is_folder and location == root.target):
            self._passed.add(location, "hidden")
        elif found.path and _matches(found.path, self._settings.exclude):
            self._passed.add(location, EXCLUDED)
        elif is_folder:
            yield from self._folder(found, location, root, ancestors)
        elif entry.kind == "file" and (contents := location.contents):
            yield from self._folder(found, contents, root, ancestors)
        elif is_auxiliary(location):
            self._passed.add(location, "a product's preview, mask or description")
        elif members.is_sidecar(location):
            self._passed.add(location, "a sidecar or text")
        else:
            yield from self._included(found)

    def _folder(
        self, found: Found, folder: Location, root: Root, ancestors: tuple[Location, ...]
    ) -> Iterator[Found]:
        real = Location((found.real or found.location).url + "!" * (folder != found.location))
        if real in ancestors:  # a link back up
            return
        try:
            children = folder.children()
        except SourceError as error:  # a container's own fault
            yield found._replace(problem=error)
            return
        except Exception as error:
            yield found._replace(
                problem=SourceError(f"it cannot be listed: {explain(error)}", retry=True)
            )
            return
        names = {child.name for child in children}
        if names & members.STORE_MARKS:
            entry = found.entry._replace(kind="directory")
            store = Found(folder, _path(folder, root), entry, real=found.real and real)
            yield from self._included(store)
        elif folder.is_on_the_web and not (children or ancestors):
            yield found._replace(problem=SourceError("its page links to no file in it", retry=True))
        elif MARKER not in names:
            for child in children:
                yield from self._visit(folder / child.name, child, root, (*ancestors, real))

    def _included(self, found: Found) -> Iterator[Found]:
        include, container = self._settings.include, found.path.partition("!/")[0]
        if include and not (_matches(found.path, include) or _matches(container, include)):
            self._passed.add(found.location, EXCLUDED)
        else:
            yield found


def _may_be_stac(file: Location) -> bool:
    return file.name.lower().endswith("json")


def _path(location: Location, root: Root) -> str:
    below = location.below(root.base)
    if below is None:
        return str(location)
    return str(location)[len(str(root.base).rstrip("/")) + 1 :]


def _entry(location: Location) -> Entry:
    try:
        return location.entry()
    except Exception:  # whoever opens it reports the cause
        return Entry(location.name, "other")


def is_image(found: Found) -> bool:
    if found.entry.kind == "directory" or registry.named_format(found.location.name):
        return True
    inside = found.location.packed_in
    if inside and is_gzip(inside[0].name):  # to look would be to unpack it all, in every run
        return any(header.exists() for header in members.envi_headers(found.location))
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

"""What a run is asked to do, checked before any work starts."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from noisepipe.catalog.catalog import Catalog, open_catalog
from noisepipe.common.errors import UsageError
from noisepipe.common.location import Location
from noisepipe.planning.discovery import Root, checked_roots
from noisepipe.planning.settings import Settings
from noisepipe.store.workspace import Workspace

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    """A checked order. Without roots it is one to reprocess."""

    out: Path
    settings: Settings
    roots: list[Root] | None = None
    where: str | None = None


def run_request(sources: Iterable[Path] | Path, out: Path, settings: Settings) -> Request:
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    return Request(out, settings, checked_roots(listed, Location.of(out)))


def reprocess_request(out: Path, settings: Settings, where: str | None) -> Request:
    Workspace.open(out)
    if names := [str(channel) for channel in settings.channels if not str(channel).isdigit()]:
        with open_catalog(out) as catalog:
            _check_channels(catalog, names)
    return Request(out, settings, where=where)


def _check_channels(catalog: Catalog, names: list[str]) -> None:
    """A mistyped name would replace every good row by a skipped one."""
    query = """SELECT list(DISTINCT channel) FILTER (channel IS NOT NULL) AS known,
        bool_or(contains(settings, '"channels"')) AS may_have_more FROM noise"""
    known, may_have_more = catalog.sql(query).to_pylist()[0].values()
    unknown = [name for name in names if name.lower() not in map(str.lower, known or ())]
    if unknown and not may_have_more:
        listed = ", ".join(sorted(known or ())) or "none"
        raise UsageError(f"no source has the channel {unknown[0]!r}. Named channels: {listed}")

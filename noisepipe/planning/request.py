"""What a run is asked to do, checked before any work starts."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from noisepipe.catalog.catalog import Catalog, open_catalog
from noisepipe.common.errors import UsageError
from noisepipe.common.location import Location, wait_for_servers
from noisepipe.planning.discovery import Discovery, Root, check_patterns, checked_roots, is_image
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.settings import Settings
from noisepipe.planning.summary import Summary
from noisepipe.store.workspace import Workspace

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    """A checked order. Without roots it is one to reprocess."""

    out: Path | None  # only a dry run may have none
    settings: Settings
    roots: list[Root] | None = None
    where: str | None = None


def run_request(sources: Iterable[Path] | Path, out: Path | None, settings: Settings) -> Request:
    wait_for_servers(settings.timeout)
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    workspace = None if out is None else Location.of(out)
    roots = checked_roots(listed, workspace)
    found = filter(
        is_image, Discovery(roots, workspace, settings, PassedOver(None, Summary("", "")))
    )
    check_patterns(settings.axes, settings.sets, ((one.path, str(one.location)) for one in found))
    return Request(out, settings, roots)


def reprocess_request(out: Path, settings: Settings, where: str | None) -> Request:
    Workspace.open(out)
    if names := [str(channel) for channel in settings.channels if not str(channel).isdigit()]:
        with open_catalog(out) as catalog:
            _check_channels(catalog, names)
    if settings.axes or settings.sets:
        with open_catalog(out) as catalog:
            known = catalog.sql("SELECT DISTINCT path, source FROM noise")
        batches = (batch.to_pydict().values() for batch in known.to_batches(1000))
        check_patterns(
            settings.axes,
            settings.sets,
            (pair for batch in batches for pair in zip(*batch, strict=True)),
        )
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

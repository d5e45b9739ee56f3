"""`noisepipe status`: what a workspace holds, and what in it needs a person."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from statistics import median
from typing import Any

from noisepipe.catalog.catalog import Catalog, courses, damaged_files
from noisepipe.catalog.schema import Row
from noisepipe.common.text import counted
from noisepipe.monitoring.drift import located_findings
from noisepipe.planning.summary import EMPTY
from noisepipe.store.leases import running
from noisepipe.store.workspace import Workspace

_RUNS, _FEWEST_RUNS = 10, 5  # that tell a schedule
_LATE, _LEAST_LATE = 3, timedelta(hours=6)  # times its usual pause
_NEWS = timedelta(days=7)  # for so long a finding needs a person
_COUNTS = """SELECT count(DISTINCT source) AS sources, count(*) AS rows,
    count(*) FILTER (status = 'ok') AS ok, count(*) FILTER (status = 'suspect') AS suspect,
    count(DISTINCT source) FILTER (status = 'failed' AND missing_since IS NULL) AS failed,
    count(DISTINCT source) FILTER (missing_since IS NOT NULL) AS missing,
    count(DISTINCT store) AS copies FROM noise"""


def status_of(workspace: Workspace, catalog: Catalog) -> Row:
    """`attention` is a list of sentences."""

    def rows(query: str, *parameters: Any) -> list[Row]:
        return catalog.sql(query, parameters).to_pylist()

    live = running(workspace)  # before the records, or a run that ends meanwhile would seem killed
    runs = rows(f"FROM runs ORDER BY started_at DESC LIMIT {_RUNS}")
    live |= running(workspace)
    for run in (run for run in runs if run["state"] == "started"):
        run["state"] = "running" if run["run"] in live else "killed"
    (counts,) = rows(_COUNTS)
    now, drift, news = datetime.now(UTC), 0, []
    for course in courses(catalog):
        for image, finding in located_findings(course):
            drift += 1
            if course.series.found_at[image] > (now - _NEWS).timestamp() * 1e6:
                news.append(f"drift: {finding.sentence}")
    attention = [
        *(f"{file} is damaged: restore it, or move it away" for file in damaged_files(catalog)),
        *(f"{row['source']}: {EMPTY}" for row in rows("FROM passed_over WHERE reason = ?", EMPTY)),
        *_on_runs(runs, now, counts["failed"]),
        *_on_sources(counts, rows("SELECT message FROM failures ORDER BY source LIMIT 1")),
        *news,
    ]
    found = {"workspace": str(workspace.root), **counts, "drift": drift}
    return found | {"last_run": runs[0] if runs else None, "attention": attention}


def _on_runs(runs: list[Row], now: datetime, failed: int) -> Iterator[str]:
    last = next((run for run in runs if run["state"] != "running"), None)
    if last and last["state"] != "finished":
        yield f"the run {last['run']} was {last['state']} before its end: run it again"
    elif last and last["failed"] > failed:
        sources = counted(last["failed"], "source")
        yield f"the run {last['run']} could not read {sources}: `history` has the messages"
    starts = [run["started_at"] for run in runs if run["command"] == "run"]
    if len(starts) >= _FEWEST_RUNS and runs[0]["state"] != "running":
        usual = timedelta(seconds=median((a - b).total_seconds() for a, b in pairwise(starts)))
        if usual > timedelta(minutes=1) and now - starts[0] > max(_LATE * usual, _LEAST_LATE):
            yield f"there has been no run since {starts[0]:%Y-%m-%d %H:%M} UTC: has the schedule stopped?"


def _on_sources(counts: Row, examples: list[Row]) -> Iterator[str]:
    if counts["failed"]:
        yield f"{counted(counts['failed'], 'source')} failed, such as {examples[0]['message']}"
    if counts["missing"]:
        yield f"{counted(counts['missing'], 'source')} missing: restore, or `noisepipe prune --missing`"

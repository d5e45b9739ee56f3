"""A dry run: what a run would do, from the sources' headers. It writes nothing."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import NamedTuple

from noisepipe.catalog.schema import Row
from noisepipe.common.location import Location
from noisepipe.common.text import counted, in_bytes
from noisepipe.execution.executors import local_executor
from noisepipe.planning.due import Planner
from noisepipe.planning.jobs import Batch, Context, Job
from noisepipe.planning.ledger import Ledger
from noisepipe.planning.outcomes import Outcome
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.request import Request
from noisepipe.planning.summary import Summary
from noisepipe.store.workspace import MARKER, Workspace

COLUMNS = ("path", "image_set", "place", "axes", "dtype", "planes", "copy")
_BATCH = 64


class Preview(NamedTuple):
    rows: list[Row]  # one for each image
    lines: list[str]
    ok: bool


def preview(request: Request) -> Preview:
    summary, size = Summary("", ""), 0
    rows: list[Row] = []
    for outcome in _described(request, summary):
        summary.sources += 1
        if message := outcome.failure:
            summary.failed += 1
            summary.note_failure(message)
            continue
        for row in (row for row in outcome.rows if "bytes" in row):
            size, copy = size + row["bytes"], in_bytes(row["bytes"]) if row["bytes"] else ""
            rows.append({name: row.get(name) for name in COLUMNS} | {"copy": copy})
    sets = {row["image_set"] for row in rows} - {None}
    planes = sum(row["planes"] for row in rows)
    lines = [
        f"A run would measure {counted(planes, 'plane')} in "
        f"{counted(summary.sources - summary.failed, 'source')} and {counted(len(sets), 'set')}.",
        f"It would copy {in_bytes(size)}, before compression."
        if size
        else "It would copy nothing.",
    ]
    if summary.failed:
        lines.append(f"{counted(summary.failed, 'source')} would fail")
    return Preview(rows, [*lines, *summary.remarks(), "Nothing was written."], summary.ok)


def _described(request: Request, summary: Summary) -> Iterator[Outcome]:
    settings = request.settings
    out = None if request.out is None else Location.of(request.out)
    workspace = Workspace.open(out.url) if out and (out / MARKER).exists() else None
    context = Context(settings.chunk, settings.max_pixels, settings.timeout, dry=True)
    with closing(Ledger(workspace)) as ledger, local_executor(settings) as workers:
        planner = Planner(workspace, ledger, settings, summary, dry=True)
        jobs = planner.for_run(request.roots or [], out, PassedOver(None, summary))
        threads = ThreadPoolExecutor(workers.capacity())
        try:
            while batches := list(islice(_batches(context, jobs), 4 * workers.capacity())):
                for results in threads.map(workers.run, batches):
                    yield from (result for result in results if isinstance(result, Outcome))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


def _batches(context: Context, jobs: Iterator[Job]) -> Iterator[Batch]:
    while some := list(islice(jobs, _BATCH)):
        yield Batch(context, some)

"""The coordinator. It is the same with and without Prefect, which only wraps each batch."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from contextvars import copy_context
from datetime import UTC, datetime
from itertools import chain
from threading import Thread

from noisepipe import __version__
from noisepipe.catalog.amend import Amendment, amend
from noisepipe.catalog.compact import compact_if_due
from noisepipe.catalog.files import commit, record_run, unique_name
from noisepipe.catalog.parts import SavedParts
from noisepipe.common.errors import NoisepipeError, WorkspaceError
from noisepipe.common.packed import keep_listings_in
from noisepipe.common.text import printable
from noisepipe.execution.executors import MOST_IN_FLIGHT, Executor, executor
from noisepipe.planning.backlog import Backlog
from noisepipe.planning.due import Planner
from noisepipe.planning.jobs import Batch, Context, Job
from noisepipe.planning.ledger import Ledger
from noisepipe.planning.outcomes import TRANSIENT, Outcome, Result, Split, sparing_good_rows
from noisepipe.planning.passed import PassedOver
from noisepipe.planning.request import Request
from noisepipe.planning.splits import Splits
from noisepipe.planning.summary import Summary
from noisepipe.store.leases import Lease
from noisepipe.store.workspace import Workspace
from noisepipe.upkeep.leftovers import clear_leftovers
from noisepipe.workflow.progress import Progress

log = logging.getLogger("noisepipe")

RunBatch = Callable[[Batch], list[Result]]
Around = Callable[[RunBatch, Batch], list[Result]]

_MOST_PENDING_ROWS = 20_000
_LONGEST_WIND_DOWN = 10  # seconds
_LONGEST_PAUSE = 30  # between commits, in seconds


def execute(request: Request, around: Around = lambda run, batch: run(batch)) -> Summary:
    assert request.out is not None
    settings = request.settings
    threads = ThreadPoolExecutor(MOST_IN_FLIGHT)
    with ExitStack() as stack:
        stack.callback(_wind_down, threads)
        workers = stack.enter_context(executor(settings))
        workspace = Workspace.for_writing(request.out)
        clear_leftovers(workspace)
        keep_listings_in(workspace.listings)
        stack.callback(keep_listings_in, None)
        run = stack.enter_context(closing(_Run(workspace, request)))
        ledger = stack.enter_context(closing(Ledger(workspace, request.where)))
        backlog = stack.enter_context(closing(Backlog(run.jobs(ledger))))
        run.record("started")
        try:
            run.drive(
                backlog,
                workers,
                lambda batch: threads.submit(copy_context().run, around, workers.run, batch),
            )
        except BaseException:
            with suppress(WorkspaceError):  # keep what is finished; the first error is the news
                run.commit()
                run.record("stopped")
            raise
        run.record("finished")
    run.compact()
    return run.summary


def _wind_down(threads: ThreadPoolExecutor) -> None:
    """The tasks of a stopped run fail soon. One that does so while Python exits can crash it."""
    waiting = Thread(target=threads.shutdown, daemon=True)
    waiting.start()
    waiting.join(_LONGEST_WIND_DOWN)


class _Run:
    def __init__(self, workspace: Workspace, request: Request) -> None:
        self.summary = Summary(unique_name(), str(workspace.root))
        self._workspace = workspace
        self._request = request
        self._started_at = datetime.now(UTC)
        self._started = time.monotonic()
        self._commit_at = 0.0
        self._pending: list[Outcome] = []
        self._splits = Splits()
        self._in_parts: set[str] = set()
        self._amendments: deque[Amendment] = deque()
        self._lease = Lease(workspace, self.summary.run)

    def close(self) -> None:
        self._lease.close()

    def jobs(self, ledger: Ledger) -> Iterator[Job]:
        roots, settings = self._request.roots, self._request.settings
        planner = Planner(self._workspace, ledger, settings, self.summary)
        self._amendments = planner.amendments
        if roots is None:
            return planner.for_reprocess()
        return planner.for_run(
            roots, self._workspace.root, PassedOver(self._workspace, self.summary)
        )

    def drive(
        self, backlog: Backlog, workers: Executor, submit: Callable[[Batch], Future[list[Result]]]
    ) -> None:
        settings = self._request.settings
        context = Context(
            settings.chunk,
            settings.max_pixels,
            settings.timeout,
            self._workspace,
            self.summary.run,
            workers.is_cluster,
            self._started_at,
        )
        in_flight: dict[Future[list[Result]], list[Job]] = {}

        def is_copying() -> bool:
            jobs = chain.from_iterable(in_flight.values())
            return not backlog.is_exhausted or any(job.make_copy for job in jobs)

        with closing(Progress(backlog)) as progress:
            while in_flight or self._splits or not backlog.is_exhausted:
                self._lease.renew()
                slots = workers.capacity()
                while len(in_flight) < slots and (
                    jobs := self._splits.take(is_copying) or backlog.take(slots)
                ):
                    in_flight[submit(Batch(context, jobs))] = jobs
                if self._is_time_to_commit():  # after submitting, so that no worker waits for it
                    self.commit()
                progress.show(self._splits.bytes_done())
                if not in_flight:
                    time.sleep(0.01)
                for future in wait(in_flight, 0.2, FIRST_COMPLETED).done:
                    for job, result in zip(in_flight.pop(future), future.result(), strict=True):
                        if self._is_finished(job, result):
                            progress.advance(job.size)
        self.commit()

    def _is_finished(self, job: Job, result: Result) -> bool:
        if isinstance(result, Split):
            self._in_parts.add(job.source)
        if (outcome := self._splits.settle(job, result)) is not None:
            self._pending.append(sparing_good_rows(outcome, job))
        return outcome is not None

    def _is_time_to_commit(self) -> bool:
        rows = sum(map(len, self._pending))
        return rows >= _MOST_PENDING_ROWS or time.monotonic() >= self._commit_at

    def commit(self) -> None:
        if not (self._pending or self._amendments):
            return
        amend(self._workspace, [self._amendments.popleft() for _ in range(len(self._amendments))])
        rows = [row for outcome in self._pending for row in outcome.rows]
        if self._pending:
            commit(self._workspace, rows, [o.table for o in self._pending if o.table is not None])
        committed, self._pending = self._pending, []
        for outcome in committed:
            self.summary.add(outcome)
            if outcome.source in self._in_parts:
                self._in_parts.remove(outcome.source)
                # After a failure that may pass, the next run takes up the parts.
                if not any(TRANSIENT in row["flags"] for row in outcome.rows):
                    SavedParts(self._workspace, outcome.source).clear()
        self.compact()
        # A crash then costs a tenth of the run at most, and a long run makes few files.
        now = time.monotonic()
        self._commit_at = now + min(max((now - self._started) / 10, 0.5), _LONGEST_PAUSE)

    def compact(self) -> None:
        try:
            compact_if_due(self._workspace)
        except NoisepipeError as error:  # the rows are safe, and only queries are the slower
            log.warning("The catalog was not compacted: %s", printable(str(error)))

    def record(self, state: str) -> None:
        summary = self.summary
        summary.seconds = time.monotonic() - self._started
        record_run(
            self._workspace,
            {
                "run": summary.run,
                "command": "run" if self._request.roots else "reprocess",
                "state": state,
                "started_at": self._started_at,
                "seconds": summary.seconds,
                "version": __version__,
                "sources": summary.sources,
                "failed": summary.failed,
                "unchanged": summary.others["unchanged"],
                "rows": summary.rows.total(),
            },
        )

"""Where batches run: on this machine, or on a dask.distributed cluster."""

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from noisepipe import __version__
from noisepipe.common.cores import core_count
from noisepipe.common.errors import (
    ClusterError,
    NoisepipeError,
    SourceError,
    UsageError,
    explain,
)
from noisepipe.common.urls import without_secrets
from noisepipe.execution.supervision import Answer, Death, Decoders, Parcel, run_on_cluster
from noisepipe.planning.jobs import STORAGE, Batch, Context, Job
from noisepipe.planning.outcomes import Result, Split, failure
from noisepipe.planning.settings import Cluster, Settings

log = logging.getLogger("noisepipe")

MOST_IN_FLIGHT = 1024
_CONNECT_SECONDS, _ASK_EVERY = 10, 5


class Executor(NamedTuple):
    run: Callable[[Batch], list[Result]]  # blocks; called from many threads
    capacity: Callable[[], int]  # the batches to keep in flight
    is_cluster: bool = False


@contextmanager
def executor(settings: Settings) -> Iterator[Executor]:
    if settings.scheduler or settings.cluster:
        with _client(settings) as (client, cluster):
            yield _on_cluster(client, _Workforce(client, cluster, settings))
    else:
        with local_executor(settings) as local:
            yield local


@contextmanager
def local_executor(settings: Settings) -> Iterator[Executor]:
    workers = settings.workers or core_count()
    with closing(Decoders()) as decoders:
        yield Executor(partial(_sent, partial(decoders.run, threads=workers)), lambda: workers)


def _sent(send: Callable[[Parcel], list[Answer]], batch: Batch) -> list[Result]:
    context, jobs = batch
    answers = send(Parcel(pickle.dumps(context), [*map(pickle.dumps, jobs)], context.timeout))
    return [
        pickle.loads(answer) if isinstance(answer, bytes) else _after(answer, job, context)
        for job, answer in zip(jobs, answers, strict=True)
    ]


def _after(death: Death, job: Job, context: Context) -> Result:
    """A job that another member of its set has brought down goes on without that member."""
    if death.cause.flag == "hung" and (death.member == STORAGE or job.uses_the_network(context)):
        message = f"its storage stalled: nothing came for {context.timeout:g} s (`timeout`)"
        return failure(job, context, SourceError(message, "stalled", retry=True))
    if death.member not in ("", STORAGE, job.source, *job.shunned) and not death.cause.retry:
        return Split(job.anew(shunned=job.shunned | {death.member}))
    return failure(job, context, death.cause)


@contextmanager
def _client(settings: Settings) -> Iterator[tuple[Any, Any]]:
    """And the cluster, if it is the run's own."""
    from distributed import Client

    for handler in logging.getLogger("distributed").handlers:
        handler.addFilter(_has_no_traceback)
    with ExitStack() as stack:
        cluster = settings.cluster and stack.enter_context(started_cluster(settings.cluster))
        address = settings.scheduler or cluster
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            message = f"the Dask scheduler at {without_secrets(str(address))} cannot be reached"
            raise UsageError(f"{message}: {explain(error)}") from error
        stack.callback(client.close, timeout=2)
        yield client, cluster


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info or log.isEnabledFor(logging.DEBUG)


def started_cluster(wanted: Cluster) -> Any:
    options = dict(wanted.options)
    if wanted.class_name.endswith(".LocalCluster") and "jobqueue" not in wanted.class_name:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"} | options
    try:
        cluster = resolve_name(wanted.class_name)(**options)
    except Exception as error:
        raise UsageError(f"cluster {wanted.class_name} did not start: {explain(error)}") from error
    if wanted.scale:
        cluster.scale(wanted.scale)
    return cluster


class _Workforce:
    """Counts a cluster's workers, and asks for those that it has lost."""

    def __init__(self, client: Any, cluster: Any, settings: Settings) -> None:
        self._client = client
        self._cluster = cluster
        self._timeout = settings.timeout
        self._wanted = settings.cluster and (settings.cluster.scale or len(cluster.plan))
        self._threads = -1
        self._counted = -float("inf")
        self._manned = self._asked = time.monotonic()

    def capacity(self) -> int:
        if time.monotonic() - self._counted > 2:
            with _cluster_errors():
                self._count()
        return min(2 * self._threads + 1, MOST_IN_FLIGHT)  # one running and one queued for each

    def _count(self) -> None:
        workers, now = self._client.nthreads(), time.monotonic()
        if workers:
            self._manned = now
        elif now - self._manned > self._timeout:
            raise ClusterError(
                f"the Dask cluster has had no worker for {self._timeout:g} s (`timeout`). "
                "What was finished is kept, and the next run goes on from there."
            )
        elif self._threads:
            log.warning("The cluster has no workers: waiting up to %g s for one.", self._timeout)
        # Dask's `adapt` counts a lost worker as one that is yet to come, and does not replace it.
        if self._wanted and len(workers) < self._wanted and now - self._asked > _ASK_EVERY:
            self._cluster.scale(self._wanted)
            self._asked = now
        self._counted, self._threads = now, sum(workers.values())


def _on_cluster(client: Any, workforce: _Workforce) -> Executor:
    def send(parcel: Parcel) -> list[Answer]:
        with _cluster_errors():
            return client.submit(run_on_cluster, parcel, __version__, pure=False).result()

    def run(batch: Batch) -> list[Result]:
        """The graphs of a stored plane start here: a task that waited for them could deadlock."""
        context, (job, *_) = batch
        if not (job.part and job.part.kind == "spread"):
            return _sent(send, batch)
        from noisepipe.measuring.attempt import process

        with client.as_current():
            return [process(job, replace(context, threads=None))]

    return Executor(run, workforce.capacity, is_cluster=True)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except NoisepipeError:
        raise
    except Exception as error:
        raise ClusterError(f"the Dask cluster failed or was lost: {explain(error)}") from error

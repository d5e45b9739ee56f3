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
    UsageError,
    explain,
    without_secrets,
)
from noisepipe.execution.supervision import Answer, Death, Decoders, Parcel, run_on_cluster
from noisepipe.planning.jobs import Batch, Context, Job
from noisepipe.planning.outcomes import Result, Split, failure
from noisepipe.planning.settings import Cluster, Settings

log = logging.getLogger("noisepipe")

MOST_IN_FLIGHT = 1024
_CONNECT_SECONDS = 10


class Executor(NamedTuple):
    run: Callable[[Batch], list[Result]]  # blocks; called from many threads
    capacity: Callable[[], int]  # the batches to keep in flight
    is_cluster: bool = False


@contextmanager
def executor(settings: Settings) -> Iterator[Executor]:
    if settings.scheduler or settings.cluster:
        with _client(settings) as client:
            yield _on_cluster(client)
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
    if death.member not in ("", job.source, *job.shunned) and not death.cause.retry:
        return Split(job.anew(shunned=job.shunned | {death.member}))
    return failure(job, context, death.cause)


@contextmanager
def _client(settings: Settings) -> Iterator[Any]:
    from distributed import Client

    for handler in logging.getLogger("distributed").handlers:
        handler.addFilter(_has_no_traceback)
    with ExitStack() as stack:
        address = settings.scheduler
        if settings.cluster:
            address = stack.enter_context(started_cluster(settings.cluster))
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            message = f"the Dask scheduler at {without_secrets(str(address))} cannot be reached"
            raise UsageError(f"{message}: {explain(error)}") from error
        stack.callback(client.close, timeout=2)
        yield client


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info or log.isEnabledFor(logging.DEBUG)


def started_cluster(wanted: Cluster) -> Any:
    options = dict(wanted.options)
    if wanted.class_name.endswith(".LocalCluster"):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"} | options
    try:
        cluster = resolve_name(wanted.class_name)(**options)
    except Exception as error:
        raise UsageError(f"cluster {wanted.class_name} did not start: {explain(error)}") from error
    if wanted.scale:
        cluster.scale(wanted.scale)
    return cluster


def _on_cluster(client: Any) -> Executor:
    checked, threads = -float("inf"), -1

    def capacity() -> int:
        nonlocal checked, threads
        if time.monotonic() - checked > 2:
            with _cluster_errors():
                found = sum(client.nthreads().values())
            if not found and threads:
                log.warning("The cluster has no workers: waiting for one.")
            checked, threads = time.monotonic(), found
        return min(2 * threads + 1, MOST_IN_FLIGHT)  # one running and one queued for each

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

    return Executor(run, capacity, is_cluster=True)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except NoisepipeError:
        raise
    except Exception as error:
        raise ClusterError(f"the Dask cluster failed or was lost: {explain(error)}") from error

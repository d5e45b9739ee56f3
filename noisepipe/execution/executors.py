"""Where batches run: on this machine, or on a dask.distributed cluster."""

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from noisepipe import __version__
from noisepipe.common.errors import (
    ClusterError,
    NoisepipeError,
    UsageError,
    explain,
    without_secrets,
)
from noisepipe.execution.supervision import Answer, Parcel, Sandbox, run_on_cluster
from noisepipe.planning.jobs import Batch, Outcome, failure
from noisepipe.planning.settings import Cluster, Settings

log = logging.getLogger("noisepipe")

MOST_IN_FLIGHT = 1024
_CONNECT_SECONDS = 10


class Executor(NamedTuple):
    run: Callable[[Batch], list[Outcome]]  # blocks; called from many threads
    capacity: Callable[[], int]  # the batches to keep in flight


@contextmanager
def executor(settings: Settings) -> Iterator[Executor]:
    if settings.scheduler or settings.cluster:
        with _client(settings) as client:
            yield _on_cluster(client)
        return
    workers = settings.workers or _core_count()
    with closing(Sandbox()) as sandbox:
        yield Executor(partial(_sent, partial(sandbox.run, threads=workers)), lambda: workers)


def _core_count() -> int:
    """Those that this process may use, in a container too."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


def _sent(send: Callable[[Parcel], list[Answer]], batch: Batch) -> list[Outcome]:
    context, jobs = batch
    answers = send(Parcel(pickle.dumps(context), [*map(pickle.dumps, jobs)], context.timeout))
    return [
        pickle.loads(answer) if isinstance(answer, bytes) else failure(job, context, answer)
        for job, answer in zip(jobs, answers, strict=True)
    ]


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

    return Executor(partial(_sent, send), capacity)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except NoisepipeError:
        raise
    except Exception as error:
        raise ClusterError(f"the Dask cluster failed or was lost: {explain(error)}") from error

"""Decoders are C libraries, and can crash or hang, so they run in processes that loky supervises.

Each process has a pool to itself, as a death breaks a whole pool. It writes its news and answers
to a journal: that tells a slow job from a hung one, and keeps what was finished before a crash.
Work passes through here pickled, so that a Dask worker, which only hands it on, needs to import no
library for it and to decode no row.
"""

import logging
import multiprocessing
import os
import pickle
import re
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import suppress
from tempfile import mkstemp
from typing import IO, Any, NamedTuple

from loky import BrokenProcessPool, ProcessPoolExecutor

from noisepipe import __version__
from noisepipe.common.errors import NoisepipeError, SourceError, WorkspaceError, explain
from noisepipe.execution import worker

log = logging.getLogger("noisepipe")

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Left to itself, glibc returns each plane's buffers to the system, and faulting them in again
# takes as long as measuring the plane. Dask's workers ask for even more of that.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(1 << 25), "MALLOC_TRIM_THRESHOLD_": str(1 << 28)}
# loky would take a large plane, or a library that loads late, for a leak, and restart with a warning.
_NO_RECYCLING = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_START_SECONDS = 300
_IDLE_SECONDS = 120  # on a cluster, nobody tells us that the run is over
_TRIES = 2  # a death may be someone else's doing


class Parcel(NamedTuple):
    """A pickled batch."""

    context: bytes
    jobs: list[bytes]
    timeout: float


class Death(NamedTuple):
    cause: SourceError
    member: str = ""  # the other file of its set that the job was reading
    had_started: bool = True


Answer = bytes | Death  # a job's pickled result, or why its worker gave none


class Decoders:
    """Thread-safe. Each call to `run` has a process to itself, which later calls use again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Any] = []
        self._pools: set[Any] = set()
        self._closed = False

    def run(self, parcel: Parcel, threads: int) -> list[Answer]:
        answers: list[Answer] = []
        deaths = 0
        while jobs := parcel.jobs[len(answers) :]:
            finished, death = self._turn(parcel._replace(jobs=jobs), threads)
            answers += finished
            deaths = 1 if finished else deaths + 1
            if death and jobs[len(finished) :] and (deaths >= _TRIES or death.cause.flag == "hung"):
                if not death.had_started:
                    raise NoisepipeError(f"a worker process did not start: {death.cause}")
                answers.append(death)
                deaths = 0
        return answers

    def _turn(self, parcel: Parcel, threads: int) -> tuple[list[bytes], Death | None]:
        descriptor, path = mkstemp(prefix="noisepipe-journal-")
        with open(descriptor, "rb") as journal:
            try:
                pool, future = self._submitted(path, parcel.context, parcel.jobs, threads)
                cause = self._awaited(pool, future, journal, parcel.timeout)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(path)
            news = list(_entries(journal))
        member = next((item for item in reversed(news) if isinstance(item, str)), "")
        finished = [item for item in news if isinstance(item, bytes)]
        return finished, cause and Death(cause, member, bool(news))

    def _submitted(self, *arguments: Any) -> tuple[Any, Any]:
        while True:
            with self._lock:
                self._check_open()
                pool = self._idle.pop() if self._idle else _new_pool()
                self._pools.add(pool)
                with suppress(BrokenProcessPool):  # its process has died while idle
                    return pool, pool.submit(worker.work, *arguments)
            self._end(pool)

    def _awaited(self, pool: Any, future: Any, journal: IO[bytes], timeout: float) -> Any:
        """Returns None, or the SourceError of the job that ended the process."""
        size, heard = 0, time.monotonic()
        while not wait([future], min(timeout / 4, 0.5)).done:
            if size < (size := os.fstat(journal.fileno()).st_size):
                heard = time.monotonic()
            elif time.monotonic() - heard > (timeout if size else _START_SECONDS):
                self._end(pool)
                message = f"its decoder hung: no progress for {timeout:g} s (`timeout`)"
                return SourceError(message, "hung")
        if (error := future.exception()) is None:
            with self._lock:
                self._idle.append(pool)
            return None
        self._end(pool)
        if isinstance(error, BrokenProcessPool | SystemExit):
            return _crash(error)
        if isinstance(error, WorkspaceError):
            raise error
        raise NoisepipeError(f"a worker process could not work: {explain(error)}") from error

    def _end(self, pool: Any) -> None:
        with self._lock:
            self._check_open()  # if we killed it, no source is to blame
            self._pools.remove(pool)
        pool.shutdown(kill_workers=True)

    def _check_open(self) -> None:
        if self._closed:
            raise NoisepipeError("the run was stopped")

    def close(self) -> None:
        with self._lock:
            self._closed = True
        while self._pools:
            self._pools.pop().shutdown(kill_workers=True)

    def teardown(self, worker: object) -> None:
        """Dask calls this on a worker's plugins as it closes."""
        self.close()


def _new_pool() -> Any:
    threads = {name: os.environ.get(name, "1") for name in _ONE_THREAD}
    return ProcessPoolExecutor(
        1,
        timeout=_IDLE_SECONDS,
        initializer=worker.prepare,
        initargs=(os.getpid(), log.getEffectiveLevel()),
        env=threads | _KEEP_MEMORY | {"PYTHONSAFEPATH": "1"} | _NO_RECYCLING,
    )


def _entries(journal: IO[bytes]) -> Iterator[Any]:
    with suppress(EOFError, pickle.UnpicklingError):  # a death may cut the last one short
        while True:
            yield pickle.load(journal)


def _crash(error: BaseException) -> SourceError:
    found = re.search(r"exit codes of the workers are \{\w*\((-?\d+)\)", str(error))
    code = int(found[1]) if found else getattr(error, "code", -signal.SIGKILL)
    if code in (-signal.SIGKILL, -signal.SIGTERM):
        return SourceError("its worker was killed, perhaps for lack of memory", "killed", True)
    how = signal.strsignal(-code) if found and code < 0 else f"exit code {code}"
    return SourceError(f"it crashed its decoder ({how})", "crashed")


_by_worker: dict[str, Decoders] = {}


def run_on_cluster(parcel: Parcel, version: str) -> list[Answer]:
    """The Dask task. A Dask worker's decoders last as long as the worker."""
    from distributed import get_worker

    if version != __version__:
        raise NoisepipeError(
            f"the cluster's workers have noisepipe {__version__}, and this run has {version}"
        )
    multiprocessing.current_process().daemon = False  # a nanny's worker may else have no children
    host: Any = get_worker()
    decoders = _by_worker.setdefault(host.id, Decoders())
    host.loop.add_callback(host.plugins.setdefault, "noisepipe", decoders)  # the loop walks them
    return decoders.run(parcel, host.state.nthreads)

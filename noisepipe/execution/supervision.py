"""Worker processes that can be replaced: decoders are C libraries, and can crash or hang.

A pool from the standard library would lose every task in flight to one crash, and could not end
a single hung worker. Work passes through here pickled, so that a Dask worker, which only hands it
on, needs to import no library for it and to decode no row.
"""

import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections import deque
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from noisepipe import __version__
from noisepipe.common.errors import NoisepipeError, SourceError

log = logging.getLogger("noisepipe")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Left to itself, glibc returns each plane's buffers to the system, and faulting them in again
# takes as long as measuring the plane. Dask's workers ask for even more of that.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(1 << 25), "MALLOC_TRIM_THRESHOLD_": str(1 << 28)}
_START_SECONDS = 300
_TRIES = 2  # a death may be someone else's doing


class Parcel(NamedTuple):
    """A pickled batch."""

    context: bytes
    jobs: list[bytes]
    timeout: float


Answer = bytes | SourceError  # a job's pickled outcome, or why its worker gave none


class _Worker:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        self._output = tempfile.TemporaryFile()  # noqa: SIM115  # closed in end()
        output = None if log.isEnabledFor(logging.DEBUG) else self._output
        arguments = map(str, (theirs.fileno(), os.getpid(), log.getEffectiveLevel()))
        path = os.pathsep.join(sys.path)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "noisepipe.execution.worker", *arguments],
                env=_ONE_THREAD | dict(os.environ, **_KEEP_MEMORY, PYTHONPATH=path),
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the coordinator
            )
        self.connection: Any = Connection(ours.detach())
        self.has_started = False

    def next_answer(self, timeout: float) -> bytes:
        while self.connection.poll(timeout if self.has_started else _START_SECONDS):
            message = self.connection.recv()
            self.has_started = True
            if isinstance(message, Exception):
                raise message
            if message is not None:
                return message
        raise TimeoutError

    def end(self) -> str:
        """Returns the last line that it wrote."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(0.05)
        self.process.kill()
        self.process.wait()
        self.connection.close()
        with self._output:
            self._output.seek(max(self._output.seek(0, 2) - 500, 0))
            return self._output.read().decode(errors="replace").strip().rpartition("\n")[2]


class Sandbox:
    """Thread-safe. Each call to `run` has a process to itself, which later calls use again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._closed = False

    def run(self, parcel: Parcel, threads: int) -> list[Answer]:
        waiting = deque(parcel.jobs)
        answers: list[Answer] = []
        deaths = 0
        while waiting:
            worker = self._take()
            try:
                worker.connection.send((parcel.context, list(waiting), threads))
                while waiting:
                    answers.append(worker.next_answer(parcel.timeout))
                    waiting.popleft()
                    deaths = 0
            except (EOFError, ConnectionError, TimeoutError) as error:
                hung = isinstance(error, TimeoutError)
                last_words = self._discard(worker)
                deaths += 1
                if deaths < _TRIES and not hung:
                    continue
                if not worker.has_started:
                    raise NoisepipeError(f"a worker process did not start: {last_words}") from None
                answers.append(_hang(parcel.timeout) if hung else _crash(worker.process.returncode))
                waiting.popleft()
                deaths = 0
            except BaseException:
                self._discard(worker)
                raise
            else:
                with self._lock:
                    self._busy.remove(worker)
                    self._idle.append(worker)
        return answers

    def _take(self) -> _Worker:
        with self._lock:
            if self._closed:
                raise NoisepipeError("the run was stopped")
            worker = self._idle.pop() if self._idle else _Worker()
            if worker.process.poll() is not None:
                worker.end()
                worker = _Worker()
            self._busy.add(worker)
            return worker

    def _discard(self, worker: _Worker) -> str:
        with self._lock:
            self._busy.remove(worker)
        last_words = worker.end()
        if self._closed:  # we killed it: no source is to blame
            raise NoisepipeError("the run was stopped")
        return last_words

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in (*self._busy, *self._idle):
                worker.process.kill()
            while self._idle:
                self._idle.pop().end()


def _hang(timeout: float) -> SourceError:
    return SourceError(f"its decoder hung: no progress for {timeout:g} s (`timeout`)", "hung")


def _crash(code: int) -> SourceError:
    if -code in (signal.SIGKILL, signal.SIGTERM):
        return SourceError("its worker was killed, perhaps for lack of memory", "killed", True)
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return SourceError(f"it crashed its decoder ({how})", "crashed")


_on_this_worker = Sandbox()


def run_on_cluster(parcel: Parcel, version: str) -> list[Answer]:
    """The Dask task. A Dask worker's sandbox lasts as long as the worker."""
    from distributed import get_worker

    if version != __version__:
        raise NoisepipeError(
            f"the cluster's workers have noisepipe {__version__}, and this run has {version}"
        )
    return _on_this_worker.run(parcel, get_worker().state.nthreads)

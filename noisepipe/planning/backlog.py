"""The jobs still to do. A thread finds them ahead of the work, so that there is a total for the
ETA, and they wait in a temporary file, so that memory does not grow with the archive."""

import pickle
import tempfile
import threading
from collections.abc import Iterator
from itertools import groupby, islice

from noisepipe.planning.jobs import Job

# A full batch lasts a second or more, against milliseconds for its Dask and Prefect tasks.
_MOST_SOURCES = 256
_MOST_BYTES = 1 << 28
_LARGEST_COMPANY = 16


class Backlog:
    def __init__(self, jobs: Iterator[Job]) -> None:
        self.found = 0
        self.found_bytes = 0
        self.is_complete = False
        self._taken = 0
        self._read_at = self._write_at = 0
        self._error: Exception | None = None
        self._closed = False
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # closed in close()
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._fill, args=(jobs,), daemon=True)
        self._thread.start()

    @property
    def is_exhausted(self) -> bool:
        if self.is_complete and self._taken == self.found and self._error:
            raise self._error
        return self.is_complete and self._taken == self.found

    def _fill(self, jobs: Iterator[Job]) -> None:
        try:
            for together in _in_companies(jobs):
                with self._lock:
                    if self._closed:
                        return
                    self._file.seek(self._write_at)
                    self._write_at += self._file.write(pickle.dumps(together))
                    self.found += len(together)
                    self.found_bytes += sum(job.size for job in together)
        except Exception as error:
            self._error = error
        finally:
            self.is_complete = True

    def take(self, slots: int) -> list[Job]:
        """Batches start small, so that the first rows come soon, and end small, so that all
        `slots` finish together."""
        jobs: list[Job] = []
        size = 0
        with self._lock:
            left = self.found - self._taken
            count = min(left, _MOST_SOURCES, 1 + min(self._taken, left // 2) // slots)
            self._file.seek(self._read_at)
            while len(jobs) < count and size < _MOST_BYTES:
                jobs += (together := pickle.load(self._file))
                size += sum(job.size for job in together)
            self._read_at = self._file.tell()
            self._taken += len(jobs)
        return jobs

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._file.close()
        self._thread.join(1)


def _in_companies(jobs: Iterator[Job]) -> Iterator[list[Job]]:
    for company, members in groupby(jobs, lambda job: job.company):
        while together := list(islice(members, _LARGEST_COMPANY if company else 1)):
            yield together

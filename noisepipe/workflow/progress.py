"""Progress on stderr: a bar in a terminal, a line now and then in a log."""

import sys
import time
from datetime import timedelta
from typing import Any

from noisepipe.planning.backlog import Backlog

_LOG_EVERY, _USUAL_START = 10, 6  # seconds
_SOURCE_COST = 1 << 20  # opening a source takes about as long as reading this many bytes


class Progress:
    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self._sources = self._bytes = 0
        self._first: tuple[float, int] | None = None  # the time and the work done
        self._started = time.monotonic()
        self._logged = -float("inf")
        self._bar: Any = None
        if sys.stderr.isatty():
            from rich import console, progress

            columns = (progress.BarColumn(), progress.TextColumn("{task.description}"))
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True
            )
            self._task = self._bar.add_task("", total=None)
            self._bar.start()

    def advance(self, size: int) -> None:
        self._sources += 1
        self._bytes += size

    def show(self, under_way: float) -> None:
        """`under_way` counts the bytes that are done of unfinished sources."""
        backlog, now = self._backlog, time.monotonic()
        done = self._bytes + round(under_way) + self._sources * _SOURCE_COST
        total = backlog.found_bytes + backlog.found * _SOURCE_COST
        text = f"{self._sources:,} of {backlog.found:,} sources"
        if not backlog.is_complete:
            text += " found so far"
        if done and not self._first:  # the rate counts from here, without the start-up
            self._first = now, done
        if self._first and done > self._first[1]:
            rate = (done - self._first[1]) / (now - self._first[0])
            left = timedelta(seconds=round((total - done) / rate))
            text += f", ETA {left}" + ("" if backlog.is_complete else " or more")
        else:
            text += ", ETA unknown"
        if is_waiting := backlog.found and not done and now - self._started > _USUAL_START:
            text += ". The first run after installing waits for the compiler."
        if self._bar:
            self._bar.update(self._task, description=text, completed=done, total=total or None)
        elif (done or is_waiting) and now - self._logged > _LOG_EVERY:
            self._logged = now
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

"""The sources that are under way in parts."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from noisepipe.planning.jobs import Job
from noisepipe.planning.outcomes import Outcome, Result, Split

_MOST_HELD = 64


@dataclass
class _Waiting:
    then: Outcome | Split  # what follows the last part
    left: int
    count: int


class Splits:
    def __init__(self) -> None:
        self._ready: deque[Job] = deque()
        self._held: deque[Job] = deque()  # copied, and better off once their neighbours are too
        self._waiting: dict[str, _Waiting] = {}

    def __bool__(self) -> bool:
        return bool(self._ready or self._held)

    def take(self, is_copying: Callable[[], bool]) -> list[Job]:
        if self._ready:
            return [self._ready.popleft()]
        if len(self._held) > _MOST_HELD or (self._held and not is_copying()):
            return [self._held.popleft()]
        return []

    def bytes_done(self) -> float:
        """Of the sources that wait for parts."""
        return sum(
            one.then.job.size * (1 - one.left / one.count)
            for one in self._waiting.values()
            if isinstance(one.then, Split)
        )

    def settle(self, job: Job, result: Result) -> Outcome | None:
        """The source's outcome, if this was the last of its work."""
        if job.part:
            waiting = self._waiting[job.source]
            waiting.left -= 1
            if result is not None:  # it has failed, or must start anew: the other parts are moot
                others = deque(one for one in self._ready if one.source != job.source)
                waiting.left -= len(self._ready) - len(others)
                self._ready, waiting.then = others, result
            if waiting.left:
                return None
            result = self._waiting.pop(job.source).then
        if not isinstance(result, Split):
            return result
        if count := len(result.parts):
            self._waiting[job.source] = _Waiting(Split(result.job), count, count)
            self._ready += (replace(result.job, part=part) for part in result.parts)
        elif result.job.from_store and result.job.reads_neighbours and not result.job.closing:
            self._held.append(result.job)
        else:
            self._ready.appendleft(result.job)
        return None

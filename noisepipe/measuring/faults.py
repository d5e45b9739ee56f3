"""Telling a slow source from a hung one, and a passing error from a corrupt file."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from noisepipe.common.errors import SourceError, UsageError, explain

_CORRUPT_ERRNOS = (None, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)  # such as a seek to nonsense
_NETWORK_LIBRARIES = ("aiohttp", "botocore", "aiobotocore", "urllib3")
_NOT_THE_FILES_FAULT = (ConnectionError, TimeoutError, PermissionError, MemoryError, UsageError)
_listeners: list[Callable[[str | None], None]] = []
_last_beat = 0.0


def listen(listener: Callable[[str | None], None]) -> None:
    """It hears None for a beat, a member's name while that is read, and then an empty name."""
    _listeners.append(listener)


def beat() -> None:
    """Say that work goes on."""
    global _last_beat
    if time.monotonic() - _last_beat > 0.2:
        _last_beat = time.monotonic()
        _tell(None)


@cache
def beat_on_the_network() -> None:
    """Every packet is progress. fsspec's file systems all use aiohttp, and tell only of whole reads."""
    from aiohttp.client_proto import ResponseHandler

    received = ResponseHandler.data_received

    def heard(handler: Any, data: bytes) -> None:
        beat()
        received(handler, data)

    setattr(ResponseHandler, "data_received", heard)  # noqa: B010


@contextmanager
def reading(member: str) -> Iterator[None]:
    """Say that a crash or a hang in this block is the doing of another file than the job's."""
    _tell(member)
    try:
        yield
    finally:
        _tell("")


def _tell(news: str | None) -> None:
    for listener in _listeners:
        listener(news)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Whatever goes wrong in reading is told with the source's name."""
    try:
        yield
    except Exception as error:
        raise SourceError(f"{source}: {as_source_error(error)}") from error


def as_source_error(error: Exception) -> SourceError:
    if isinstance(error, SourceError):
        return error
    if isinstance(error, FileNotFoundError):
        return SourceError("it has vanished, or a file that it needs is missing", retry=True)
    if (
        isinstance(error, _NOT_THE_FILES_FAULT)
        or (isinstance(error, OSError) and error.errno not in _CORRUPT_ERRNOS)
        or type(error).__module__.startswith(_NETWORK_LIBRARIES)
    ):
        return SourceError(explain(error), retry=True)
    return SourceError(f"the file is corrupt or of an unsupported kind: {explain(error)}")

"""The errors whose message is meant for a person."""

from noisepipe.common.urls import without_secrets


class NoisepipeError(Exception):
    """Work could not go on. The command prints the message and exits 1."""


class UsageError(NoisepipeError, ValueError):
    """Wrong arguments or settings, found before any work starts. The command exits 2."""


class SourceError(NoisepipeError):
    """One source cannot be read. With `retry`, the cause may pass and the next run tries again."""

    def __init__(self, message: str, flag: str = "unreadable", retry: bool = False) -> None:
        super().__init__(message, flag, retry)
        self.flag = flag
        self.retry = retry

    def __str__(self) -> str:
        return str(self.args[0])


class DamagedCopy(SourceError):
    """A copy has lost a file, or fails its checksum. The original may still be sound."""


class WorkspaceError(NoisepipeError):
    """The workspace cannot be written or read. No source is to blame, so the run stops."""


class ClusterError(NoisepipeError):
    """The Dask cluster lost a batch, or is itself lost."""


def explain(error: BaseException) -> str:
    """An exception as one line for a person."""
    if isinstance(error, OSError) and error.strerror:
        return without_secrets(str(error.strerror))
    text = without_secrets(" ".join(str(error).split()))
    if isinstance(error, NoisepipeError):
        return text
    return f"{text} ({type(error).__name__})" if text else type(error).__name__

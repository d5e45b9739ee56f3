"""The members of zip and tar files. What must be unpacked goes to a file that has no name, so a
member's name decides nothing."""

import gzip
import io
import os
import shutil
import struct
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import IO, Any, BinaryIO, NamedTuple

from noisepipe.common.errors import SourceError, explain

MOST_MEMBERS = 200_000
MOST_NESTED = 3
_MOST_BYTES = 1 << 39
_FREE_BYTES, _MOST_RATIO = 1 << 30, 200  # beyond the first, so many times the container's size
_DAMAGE = (
    zipfile.BadZipFile,
    tarfile.TarError,
    gzip.BadGzipFile,
    zlib.error,
    EOFError,
    struct.error,
)
_LOCAL_HEADER = struct.Struct("<4s22xHH")  # its mark, and the lengths of the name and the extras

Opener = Callable[[], BinaryIO]


class Member(NamedTuple):
    size: int
    offset: int  # in a zip, of its header
    checksum: int | None = None
    is_packed: bool = False


def is_gzip(name: str) -> bool:
    return name.lower().endswith("gz")


def is_zip(name: str) -> bool:
    return name.lower().endswith(".zip")


def members_of(name: str, size: int, opener: Opener) -> dict[str, Member]:
    """Its regular files, by path."""
    members: dict[str, Member] = {}
    total, most = 0, min(_FREE_BYTES + _MOST_RATIO * size, _MOST_BYTES)
    with _told(), opener() as file:
        listing = _zip_members(file) if is_zip(name) else _tar_members(file, is_gzip(name))
        for count, (path, member) in enumerate(listing, 1):
            total += member.size
            if count > MOST_MEMBERS or total > most:
                limit = f"{most:,} bytes unpacked" if total > most else f"{MOST_MEMBERS:,} members"
                raise SourceError(f"it holds more than the limit of {limit}", "too_large")
            steps = path.replace("\\", "/").split("/")
            steps = ["%2E%2E" if step == ".." else step for step in steps]
            if member.offset >= 0:
                members["/".join(step for step in steps if step not in ("", "."))] = member
    return members


def _zip_members(file: BinaryIO) -> Iterator[tuple[str, Member]]:
    for info in zipfile.ZipFile(file).infolist():
        is_packed = info.compress_type != zipfile.ZIP_STORED or bool(info.flag_bits & 1)
        offset = -1 if info.is_dir() else info.header_offset
        yield info.filename, Member(info.file_size, offset, info.CRC, is_packed)


def _tar_members(file: BinaryIO, compressed: bool) -> Iterator[tuple[str, Member]]:
    content: Any = gzip.GzipFile(fileobj=file) if compressed else file
    with tarfile.open(fileobj=content, mode="r:") as tar:
        for info in tar:
            is_plain = info.isreg() and not info.issparse()
            yield (
                info.name,
                Member(info.size, info.offset_data if is_plain else -1, None, compressed),
            )
        content.seek(tar.offset)  # tarfile takes a cut or a spoilt header for the end
        if content.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("it ends before its end mark")


def stored_member(name: str, member: Member, opener: Opener) -> BinaryIO:
    """One that is not packed is read in place."""
    file, start = opener(), member.offset
    if is_zip(name):
        with _told():
            file.seek(start)
            mark, *lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            if mark != b"PK\3\4":
                raise zipfile.BadZipFile("a member has lost its header")
        start += _LOCAL_HEADER.size + sum(lengths)
    lock = Lock()

    def read(at: int, count: int) -> bytes:
        with lock:
            file.seek(start + at)
            return file.read(count)

    return io.BufferedReader(_Window(read, member.size, file.close))


def unpacked(name: str, member: Member, opener: Opener) -> IO[bytes]:
    """A zip's member, or all of a compressed tar, which cannot be entered midway."""
    with _told(), opener() as file:
        target = tempfile.TemporaryFile()  # noqa: SIM115  # it goes with its last reader
        with _zipped(file, member) if is_zip(name) else gzip.open(file) as content:
            shutil.copyfileobj(content, target, 1 << 20)
    target.flush()
    return target


def zipped_head(member: Member, opener: Opener, length: int) -> bytes:
    with _told(), opener() as file:
        return _zipped(file, member).read(length)


def _zipped(file: BinaryIO, member: Member) -> IO[bytes]:
    whole = zipfile.ZipFile(file)
    try:
        return whole.open(next(i for i in whole.infolist() if i.header_offset == member.offset))
    except (RuntimeError, NotImplementedError) as error:
        raise SourceError(f"it cannot be unpacked: {explain(error)}") from error


def window(file: IO[bytes], start: int, size: int) -> BinaryIO:
    """With a position of its own."""
    return io.BufferedReader(_Window(lambda at, n: os.pread(file.fileno(), n, start + at), size))


class _Window(io.RawIOBase):
    def __init__(
        self, read: Callable[[int, int], bytes], size: int, close: Callable[[], None] = lambda: None
    ) -> None:
        self._read, self._size, self._close, self._at = read, size, close, 0

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._at)
        content = self._read(self._at, count) if count > 0 else b""
        buffer[: len(content)] = content
        self._at += len(content)
        return len(content)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._close()
        super().close()


@contextmanager
def _told() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise SourceError(f"the container is truncated or corrupt: {explain(error)}") from error

"""A container as a folder, with the caches that make many small questions to it cheap.

`file` is always the container's `Location`, whose module builds on this one.
"""

import hashlib
import json
import time
from contextlib import suppress
from functools import lru_cache
from typing import IO, Any, BinaryIO

from noisepipe.common import containers
from noisepipe.common.containers import Member
from noisepipe.common.errors import SourceError

Listed = tuple[str, str, int, str, float, str, str]  # the fields of an Entry
_FRESH_SECONDS = 2  # for so long a remote container is taken to be unchanged


class Container:
    def __init__(self, file: Any, entry: Any) -> None:
        if file.url.count("!/") >= containers.MOST_NESTED:
            limit = f"the limit of {containers.MOST_NESTED} containers within each other"
            raise SourceError(f"it lies beyond {limit}", "too_large")
        self._file, self._entry = file, entry
        self._members = self._listed()
        self._folders: dict[str, set[str]] = {"": set()}
        for path in self._members:
            steps = path.split("/")
            for i, step in enumerate(steps):
                self._folders.setdefault("/".join(steps[:i]), set()).add(step)

    def _listed(self) -> dict[str, Member]:
        """Listing a compressed tar means unpacking it, so the list is kept for the next run."""
        file, entry = self._file, self._entry
        if not (_listings and containers.is_gzip(file.name)):
            return containers.members_of(file.name, entry.size, file.open)
        kept = _listings[0] / hashlib.sha256(str(file).encode()).hexdigest()[:32]
        version = f"{entry.size}-{entry.stamp}-{entry.inner}"
        with suppress(OSError, ValueError, LookupError, TypeError):
            listing = json.loads(kept.read())[version]
            return {path: Member(*member) for path, member in listing.items()}
        members = containers.members_of(file.name, entry.size, file.open)
        with suppress(OSError):
            kept.parent.make_folder()
            kept.publish(json.dumps({version: members}).encode())
        return members

    def entry(self, path: str) -> Listed:
        name = path.rpartition("/")[2]
        if path in self._folders:
            return name, "directory", 0, "", 0, "", ""
        member = self._member(path)
        outer, checksum = self._entry, "" if member.checksum is None else f"{member.checksum:08x}"
        inner = "" if checksum else outer.inner
        return name, "file", member.size, checksum or outer.stamp, outer.modified, inner, checksum

    def children(self, path: str) -> list[Listed]:
        if path not in self._folders:
            raise FileNotFoundError(f"{self._file}!/{path}")
        return [self.entry(f"{path}/{name}".lstrip("/")) for name in sorted(self._folders[path])]

    def open(self, path: str) -> BinaryIO:
        file, member = self._file, self._member(path)
        if not member.is_packed:
            return containers.stored_member(file.name, member, file.open)
        if containers.is_zip(file.name):
            return containers.window(_unpacked_member(file, self._entry, member), 0, member.size)
        return containers.window(_unpacked_tar(file, self._entry), member.offset, member.size)

    def read(self, path: str, length: int | None) -> bytes:
        member = self._member(path)
        if member.is_packed and containers.is_zip(self._file.name):
            return containers.zipped_head(member, self._file.open, length or -1)
        with self.open(path) as file:
            return file.read(length or -1)

    def _member(self, path: str) -> Member:
        if path not in self._members:
            raise (IsADirectoryError if path in self._folders else FileNotFoundError)(path)
        return self._members[path]


_listings: list[Any] = []


def keep_listings_in(folder: Any) -> None:
    _listings[:] = [folder] if folder else []


def opened(file: Any) -> Container:
    moment = time.monotonic() // _FRESH_SECONDS
    return _container(file, _recent_entry(file, moment) if "://" in file.url else file.entry())


_container = lru_cache(8)(Container)


@lru_cache(8)
def _recent_entry(file: Any, _moment: float) -> Any:
    return file.entry()


@lru_cache(6)
def _unpacked_member(file: Any, _version: Any, member: Member) -> IO[bytes]:
    return containers.unpacked(file.name, member, file.open)


@lru_cache(2)
def _unpacked_tar(file: Any, _version: Any) -> IO[bytes]:
    return containers.unpacked(file.name, Member(0, 0), file.open)

"""A file or folder: on disk, behind an fsspec URL, or in a container, as in `a.zip!/b.tif`."""

from __future__ import annotations

import os
import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import unquote
from uuid import uuid4

from noisepipe.common import containers
from noisepipe.common.errors import UsageError
from noisepipe.common.packed import opened
from noisepipe.common.text import storable
from noisepipe.common.urls import without_secrets

_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_S3_KEYS = re.compile(r"s3://(?P<key>[^/:@]*):(?P<secret>[^@]*)@")
_CHECKSUMS = ("ETag", "etag", "md5Hash")
_TIMES = ("mtime", "LastModified", "last_modified", "created")
_STAMPS = _CHECKSUMS + _TIMES
_REMOTE_BLOCK = 1 << 18
_patience = [60.0]  # seconds of silence from a web server
_CONTAINER = r"\.(?:zip|tar|tgz|tar\.gz)"
_INSIDE = re.compile(rf"(.*{_CONTAINER})!(?:/(.*))?", re.IGNORECASE | re.DOTALL)


class Entry(NamedTuple):
    """What a listing tells. `stamp` changes whenever the content does."""

    name: str
    kind: str  # "file", "directory" or "other"
    size: int = 0
    stamp: str = ""
    modified: float = 0
    inner: str = ""  # further signs of a change, which a user cannot set: the change time and inode
    checksum: str = ""  # of the content, where the storage keeps one
    is_link: bool = False


@dataclass(frozen=True)
class Location:
    url: str

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> Location:
        text = os.fspath(given).removeprefix("file://")
        if _URL.match(text):
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        """Fit for the catalog and for logs: no credentials."""
        return storable(without_secrets(self.url) if _URL.match(self.url) else self.url)

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return not (_URL.match(self.url) or self.packed_in)

    @property
    def packed_in(self) -> tuple[Location, str] | None:
        """Its container, and its path there."""
        found = "!" in self.url and _INSIDE.fullmatch(self.url)
        return (Location(found[1]), found[2] or "") if found else None

    @property
    def contents(self) -> Location | None:
        """As a folder, if this is named as a container."""
        return Location(f"{self.url}!") if _INSIDE.fullmatch(f"{self.name}!") else None

    @property
    def name(self) -> str:
        url = self._without_query
        return (without_secrets(url) if _URL.match(url) else url).rpartition("/")[2]

    @property
    def is_on_the_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def _without_query(self) -> str:
        return self.url.partition("?")[0] if self.is_on_the_web else self.url

    @property
    def parent(self) -> Location:
        return Location(self._without_query.rpartition("/")[0] or "/")

    def below(self, folder: Location) -> str | None:
        """The path from `folder` to here: empty for the folder itself, None outside it."""
        if self == folder:
            return ""
        prefix = folder.url.rstrip("/") + "/"
        return self.url[len(prefix) :] if self.url.startswith(prefix) else None

    def resolved(self) -> Location:
        return Location(os.path.realpath(self.url)) if self.is_local else self

    def for_fsspec(self) -> tuple[str, dict[str, Any] | None]:
        """The URL and the storage options, for libraries that open it themselves."""
        if self.is_local:
            return self.url, None
        if inside := self.packed_in:
            outer, given = inside[0].for_fsspec()
            kind = "zip" if containers.is_zip(outer) else "tar"
            return f"{kind}://{inside[1]}::{outer}", {
                kind: {},
                outer.partition(":")[0]: given or {},
            }
        url = self.url
        options: dict[str, Any] = {"use_listings_cache": False}
        if keys := _S3_KEYS.match(url):  # s3fs would take them for the bucket, and quote them
            url = "s3://" + url[keys.end() :]
            options |= {name: unquote(value) for name, value in keys.groupdict().items()}
        return url, options

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        import fsspec

        url, options = self.for_fsspec()
        if url.startswith(("http://", "https://")):
            from noisepipe.common.web import Web

            return Web(_patience[0]), url
        try:
            return fsspec.url_to_fs(url, **options) if options else (fsspec.filesystem("file"), url)
        except (ImportError, ValueError) as error:
            hint = "pip install 'noisepipe[s3]'" if self.url.startswith("s3") else str(error)
            raise UsageError(f"{self}: this kind of URL cannot be opened: {hint}") from None

    def entry(self) -> Entry:
        if self.is_local:
            return _local_entry(self.name, os.stat(self.url))
        if inside := self.packed_in:
            return Entry(*opened(inside[0]).entry(inside[1]))
        files, path = self.filesystem()
        return _remote_entry(self.name, files.info(path), self.is_on_the_web)

    def exists(self) -> bool:
        try:
            self.entry()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def children(self) -> list[Entry]:
        if inside := self.packed_in:
            return [Entry(*child) for child in opened(inside[0]).children(inside[1])]
        if not self.is_local:
            files, path = self.filesystem()
            items = _remote_children(files, path.rstrip("/"))
            return sorted(_remote_entry(name, info, self.is_on_the_web) for name, info in items)
        entries = []
        with os.scandir(self.url) as listing:
            for item in listing:
                try:
                    entries.append(_local_entry(item.name, item.stat(), item.is_symlink()))
                except OSError:  # a broken link: whoever opens it reports the cause
                    entries.append(Entry(item.name, "other"))
        return sorted(entries)

    def listed(self) -> list[Entry]:
        """Its children, or none if it is not there."""
        try:
            return self.children()
        except FileNotFoundError:
            return []

    def open(self) -> BinaryIO:
        """For reading. A remote file is fetched by ranges, as they are needed."""
        if self.is_local:
            return open(self.url, "rb")
        if inside := self.packed_in:
            return opened(inside[0]).open(inside[1])
        files, path = self.filesystem()
        opener = files.opened if self.is_on_the_web else files.open
        return opener(path, block_size=_REMOTE_BLOCK, cache_type="blockcache")

    def read(self, length: int | None = None) -> bytes:
        if self.is_local:
            with open(self.url, "rb") as file:
                return file.read(length)
        if inside := self.packed_in:
            return opened(inside[0]).read(inside[1], length)
        if length and self.is_on_the_web:  # its server may know no ranges
            with self.open() as file:
                return file.read(length)
        files, path = self.filesystem()
        return files.cat_file(path, start=0, end=length) if length else files.cat_file(path)

    def write(self, content: bytes) -> None:
        if not self.is_local:
            files, path = self.filesystem()
            files.pipe_file(path, content)
            return
        with open(self.url, "wb") as file:
            file.write(content)

    def publish(self, content: Any) -> None:
        """Create a file that is whole or absent, whenever the process or the machine stops."""
        if not self.is_local:
            files, path = self.filesystem()
            files.pipe_file(path, bytes(content))
            return
        draft = self.draft()
        try:
            draft.write(content)
            draft.publish_as(self)
        finally:
            draft.remove()

    def draft(self) -> Location:
        """A hidden name beside this one."""
        return self.parent / f".{uuid4().hex}.draft"

    def publish_as(self, target: Location) -> None:
        """Move a finished local file to its place, and see that it reaches the disk."""
        if not target.is_local:
            files, path = target.filesystem()
            files.put_file(self.url, path)
            return
        _synchronise(self.url)
        os.replace(self.url, target.url)
        with suppress(OSError):  # not every file system can for a folder
            _synchronise(target.parent.url)

    def make_folder(self) -> None:
        if self.is_local:
            os.makedirs(self.url, exist_ok=True)

    def remove(self) -> None:
        """One file, if it is there."""
        with suppress(FileNotFoundError):
            if self.is_local:
                os.unlink(self.url)
            else:
                files, path = self.filesystem()
                files.rm_file(path)

    def remove_tree(self) -> None:
        """A folder with all that it holds, if it is there."""
        if self.is_local:
            shutil.rmtree(self.url, ignore_errors=True)
            return
        files, path = self.filesystem()
        with suppress(FileNotFoundError):
            for name in files.find(path):  # `rm` would take the path as a pattern
                files.rm_file(name)


def wait_for_servers(seconds: float) -> None:
    _patience[0] = min(seconds, 60)


def _synchronise(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _local_entry(name: str, found: os.stat_result, is_link: bool = False) -> Entry:
    kind = {stat.S_IFDIR: "directory", stat.S_IFREG: "file"}.get(
        stat.S_IFMT(found.st_mode), "other"
    )
    stamp, inner = str(found.st_mtime_ns), f"{found.st_ctime_ns:x}.{found.st_ino:x}"
    return Entry(name, kind, found.st_size, stamp, found.st_mtime, inner, is_link=is_link)


def _remote_children(files: Any, path: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for item in files.ls(path, detail=True):
        if name := item["name"].rstrip("/")[len(path) + 1 :]:
            yield name.rpartition("/")[2], item
        elif item["type"] == "directory":
            # A folder without a name, as in a//b, cannot be listed, so all its files stand here.
            for key, info in files.find(path, detail=True).items():
                if key.startswith(f"{path}//") and not key.endswith("/"):
                    yield key[len(path) + 1 :], info


def _remote_entry(name: str, info: dict[str, Any], is_on_the_web: bool) -> Entry:
    stamp = next((str(info[key]) for key in _STAMPS if info.get(key)), "").strip('"')
    kind = info["type"] if info["type"] in ("directory", "other") else "file"
    time = next((info[key] for key in _TIMES if info.get(key)), 0)
    with suppress(ValueError):
        time = datetime.fromisoformat(time) if isinstance(time, str) else time
    time = time.timestamp() if isinstance(time, datetime) else time
    # A web server's ETag need only differ from that of the same URL's earlier content.
    is_checksum = not is_on_the_web and any(info.get(key) for key in _CHECKSUMS)
    modified = time if isinstance(time, int | float) else 0
    return Entry(name, kind, info.get("size") or 0, stamp, modified, checksum=stamp * is_checksum)

"""HTTP. fsspec's own takes any error for an absent file, and a folder's page for a file."""

from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import lru_cache
from html import unescape
from re import IGNORECASE, findall
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO
from urllib.parse import unquote, urljoin

from aiohttp import ClientTimeout
from fsspec.asyn import sync, sync_wrapper
from fsspec.implementations.http import HTTPFileSystem

from noisepipe.common.containers import window

_GONE = (404, 410)


class Web(HTTPFileSystem):  # type: ignore[misc]
    def __init__(self, patience: float, **options: Any) -> None:
        """Only silence for so many seconds is an error: a download may take any time."""
        timeout = ClientTimeout(total=None, sock_connect=patience, sock_read=patience)
        super().__init__(client_kwargs={"timeout": timeout}, **options)

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        session, plain = await self.set_session(), {"Accept-Encoding": "identity"}
        async with session.head(
            self.encode_url(url), headers=plain, allow_redirects=True
        ) as answer:
            if answer.status in _GONE or (answer.ok and answer.content_length):
                return self._described(url, answer)
        # A signed URL is good for GET alone.
        async with session.get(
            self.encode_url(url), headers=plain | {"Range": "bytes=0-0"}
        ) as answer:
            return self._described(url, answer)

    def _described(self, url: str, answer: Any) -> dict[str, Any]:
        if answer.status in _GONE:
            raise FileNotFoundError(url)
        if answer.status != 416:  # an empty file has no first byte
            answer.raise_for_status()
        headers, last = answer.headers, url.partition("?")[0].split("/", 3)[3:]
        total = headers.get("Content-Range", "").rpartition("/")[2]
        is_named = "." in "".join(last).rpartition("/")[2] and not answer.url.path.endswith("/")
        found = {
            "name": url,
            "size": int(total) if total.isdigit() else answer.content_length,
            "type": "directory" if answer.content_type == "text/html" and not is_named else "file",
            "ETag": headers.get("ETag"),
        }
        with suppress(KeyError, ValueError):
            found["LastModified"] = parsedate_to_datetime(headers["Last-Modified"])
        return found

    async def _ls(self, url: str, detail: bool = True, **_: Any) -> list[Any]:
        """What its page links to directly below itself."""
        session, folder = await self.set_session(), url.rstrip("/") + "/"
        async with session.get(self.encode_url(folder)) as answer:
            self._described(url, answer)
            page, base = await answer.text(errors="replace"), str(answer.url)
        links = findall(r"""<a\s[^>]*?href\s*=\s*["']?([^"'>#?]+)""", page, IGNORECASE)
        found: dict[str, Any] = {}
        for link in (urljoin(base, unescape(link.strip())) for link in links):
            name = link.removeprefix(base).rstrip("/")
            if link.startswith(base) and name and "/" not in unquote(name) and name not in found:
                found[name] = {"name": folder + name, "size": 0, "type": "directory"}
                if not link.endswith("/"):
                    try:
                        found[name] = await self._info(folder + name)
                    except Exception:  # whoever opens it reports the cause
                        found[name]["type"] = "other"
        return [one if detail else one["name"] for one in found.values()]

    ls = sync_wrapper(_ls)  # the base class binds its own

    def opened(self, url: str, **options: Any) -> BinaryIO:
        """From a server that knows no ranges, the whole file is fetched, once."""
        found = self.info(url)
        if found["size"] and sync(self.loop, self._has_ranges, url):
            return self.open(url, "rb", size=found["size"], **options)
        file = _fetched(self, url, repr(found))
        return window(file, 0, file.seek(0, 2))

    async def _has_ranges(self, url: str) -> bool:
        session = await self.set_session()
        async with session.get(self.encode_url(url), headers={"Range": "bytes=0-0"}) as answer:
            answer.raise_for_status()
            return bool(answer.status == 206)


@lru_cache(4)
def _fetched(web: Web, url: str, _version: str) -> IO[bytes]:
    file = TemporaryFile()  # noqa: SIM115  # it goes with its last reference
    web.get_file(url, file)
    file.flush()
    return file

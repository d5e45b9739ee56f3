"""Which files make up a source, how to tell that it has changed, and which files are no source."""

import hashlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from xxhash import xxh3_128

from noisepipe.common.location import Entry, Location
from noisepipe.readers.products import metadata_files

_INNER, _BLOCK = "~", 1 << 18
STORE_MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
ENVI_SUFFIXES = ("bsq", "bil", "bip")
_SIDECARS = tuple(
    f".{suffix}"
    for suffix in """aux csv geojson index db dbf gml hdr htm html ini jgw json log md md5 mdoc msk ome ovr
    parquet part pdf pgw prj py rrd sha256 shp shx tfw thm tmp toml tsv txt wld xml xmp xsd xsl
    yaml yml""".split()
)


class Version(NamedTuple):
    signs: str
    size: int
    modified: float
    digest: str | None  # of its content, if the storage tells that


def is_store(folder: Location) -> bool:
    return any((folder / mark).exists() for mark in STORE_MARKS)


def is_sidecar(file: Location) -> bool:
    return file.name.lower().endswith(_SIDECARS)


def envi_headers(data: Location) -> list[Location]:
    """Where its header would be, if this can be an ENVI file."""
    stem, dot, suffix = data.name.rpartition(".")
    if dot and suffix.lower() not in (*ENVI_SUFFIXES, "img", "dat", "raw", "bin", "envi"):
        return []
    stems = dict.fromkeys([data.name, stem or data.name])
    return [data.parent / f"{name}.{end}" for name in stems for end in ("hdr", "HDR")]


def version(source: Location, entry: Entry) -> Version:
    """The signs change whenever any file of the source does. Nothing is opened."""
    outer, inner, content = hashlib.sha256(), hashlib.sha256(), xxh3_128()
    size, modified, count, has_inner, has_checksums = 0, 0.0, 0, False, True
    for _, member in _files(source, entry):
        outer.update(ascii(member[:4]).encode())
        inner.update(member.inner.encode())
        content.update(_label(member, entry) + member.checksum.encode())
        size, modified, count = size + member.size, max(modified, member.modified), count + 1
        has_inner, has_checksums = (
            has_inner or member.inner != "",
            has_checksums and member.checksum != "",
        )
    is_alone = entry.kind != "directory" and count == 1
    signs = f"{size}-{entry.stamp if is_alone else outer.hexdigest()[:16]}"
    signs += f"{_INNER}{inner.hexdigest()[:12]}" * has_inner
    return Version(signs, size, modified, content.hexdigest() if has_checksums else None)


def outer_signs(signs: str) -> str:
    """The size and the time: those that a rename keeps, and that every machine sees alike."""
    return signs.partition(_INNER)[0]


def content_digest(source: Location, each: Callable[[], None] = lambda: None) -> str | None:
    """Of all its files, calling `each` as it goes. What is remote is not fetched for this."""
    if "://" in source.url:
        return None
    content, entry, buffer = xxh3_128(), source.entry(), memoryview(bytearray(_BLOCK))
    for location, member in _files(source, entry):
        content.update(_label(member, entry))
        with location.open() as file:
            while length := file.readinto(buffer):  # type: ignore[attr-defined]
                content.update(buffer[:length])
                each()
    return content.hexdigest()


def _label(member: Entry, source: Entry) -> bytes:
    """Only within a store are names a part of the content."""
    return ascii((member.size, source.kind == "directory" and member.name)).encode()


def _files(source: Location, entry: Entry) -> Iterator[tuple[Location, Entry]]:
    if entry.kind == "directory":
        yield from ((source / member.name, member) for member in _files_below(source, ""))
        return
    yield source, entry
    for other in (*envi_headers(source), *metadata_files(source)):
        if other.exists():
            yield other, other.entry()


def _files_below(folder: Location, prefix: str) -> Iterator[Entry]:
    for entry in folder.children():
        if entry.kind == "directory":
            yield from _files_below(folder / entry.name, f"{prefix}{entry.name}/")
        else:
            yield entry._replace(name=prefix + entry.name)

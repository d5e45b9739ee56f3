"""Which files make up a source, and which are no source at all. Nothing here opens a file."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from noisepipe.location import Entry, Location

STORE_MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
_SIDECARS = tuple(
    f".{suffix}"
    for suffix in """aux csv db dbf gml hdr htm html ini jgw json log md md5 mdoc msk ome ovr
    parquet part pdf pgw prj py rrd sha256 shp shx tfw thm tmp toml tsv txt wld xml xmp xsd xsl
    yaml yml""".split()
)


class Version(NamedTuple):
    fingerprint: str
    size: int
    modified: float


def is_store(folder: Location) -> bool:
    return any((folder / mark).exists() for mark in STORE_MARKS)


def is_sidecar(file: Location) -> bool:
    return file.name.lower().endswith(_SIDECARS)


def version(source: Location, entry: Entry) -> Version:
    """The fingerprint changes whenever any file of the source does."""
    if entry.kind != "directory":
        return Version(f"{entry.size}-{entry.stamp}", entry.size, entry.modified)
    digest, size, modified = hashlib.sha256(), 0, 0.0
    for member in _files_below(source, ""):
        digest.update(ascii(member[:4]).encode())
        size, modified = size + member.size, max(modified, member.modified)
    return Version(f"{size}-{digest.hexdigest()[:16]}", size, modified)


def _files_below(folder: Location, prefix: str) -> Iterator[Entry]:
    for entry in folder.children():
        if entry.kind == "directory":
            yield from _files_below(folder / entry.name, f"{prefix}{entry.name}/")
        else:
            yield entry._replace(name=prefix + entry.name)

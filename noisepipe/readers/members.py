"""Which files make up a source, and which are no source at all. Nothing here opens a file."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from noisepipe.common.location import Entry, Location
from noisepipe.readers.products import metadata_files

STORE_MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
ENVI_SUFFIXES = ("bsq", "bil", "bip")
_SIDECARS = tuple(
    f".{suffix}"
    for suffix in """aux csv geojson index db dbf gml hdr htm html ini jgw json log md md5 mdoc msk ome ovr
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


def envi_headers(data: Location) -> list[Location]:
    """Where its header would be, if this can be an ENVI file."""
    stem, dot, suffix = data.name.rpartition(".")
    if dot and suffix.lower() not in (*ENVI_SUFFIXES, "img", "dat", "raw", "bin", "envi"):
        return []
    stems = dict.fromkeys([data.name, stem or data.name])
    return [data.parent / f"{name}.{end}" for name in stems for end in ("hdr", "HDR")]


def version(source: Location, entry: Entry) -> Version:
    """The fingerprint changes whenever any file of the source does."""
    if entry.kind == "directory":
        files: Iterator[Entry] = _files_below(source, "")
    elif others := [
        f.entry() for f in (*envi_headers(source), *metadata_files(source)) if f.exists()
    ]:
        files = iter([entry, *others])
    else:
        return Version(f"{entry.size}-{entry.stamp}", entry.size, entry.modified)
    digest, size, modified = hashlib.sha256(), 0, 0.0
    for member in files:
        digest.update(ascii(member[:4]).encode())
        size, modified = size + member.size, max(modified, member.modified)
    return Version(f"{size}-{digest.hexdigest()[:16]}", size, modified)


def _files_below(folder: Location, prefix: str) -> Iterator[Entry]:
    for entry in folder.children():
        if entry.kind == "directory":
            yield from _files_below(folder / entry.name, f"{prefix}{entry.name}/")
        else:
            yield entry._replace(name=prefix + entry.name)

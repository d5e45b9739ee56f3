"""For the libraries that can open nothing but a path on this machine."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory

from noisepipe.location import Location
from noisepipe.text import storable


@contextmanager
def local_path(source: Location) -> Iterator[str]:
    """A remote file is downloaded, and one whose name is not UTF-8 is linked."""
    if source.is_local and storable(source.url) == source.url:
        yield source.url
        return
    with TemporaryDirectory(prefix="noisepipe-") as folder:
        path = os.path.join(folder, storable(source.name))
        if source.is_local:
            os.symlink(source.url, path)
        else:
            files, remote = source.filesystem()
            files.get_file(remote, path)
        yield path

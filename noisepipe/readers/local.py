"""For the libraries that can open nothing but a path on this machine."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory

from noisepipe.common.location import Location
from noisepipe.common.text import storable


@contextmanager
def local_path(source: Location, *beside: Location) -> Iterator[str]:
    """A remote or packed file is fetched, and one whose name is not UTF-8 is linked. So are those of the
    files `beside` it that exist."""
    if source.is_local and storable(source.url) == source.url:
        yield source.url
        return
    with TemporaryDirectory(prefix="noisepipe-") as folder:
        for file in (source, *filter(Location.exists, beside)):
            path = os.path.join(folder, storable(file.name))
            if file.is_local:
                os.symlink(file.url, path)
            elif file.packed_in:
                with file.open() as member, open(path, "wb") as copy:
                    shutil.copyfileobj(member, copy, 1 << 20)
            else:
                files, remote = file.filesystem()
                files.get_file(remote, path)
        yield os.path.join(folder, storable(source.name))

"""Whether a copy is whole."""

import os
from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import Any

from noisepipe.common.errors import DamagedCopy
from noisepipe.common.location import Location
from noisepipe.store.layout import METADATA, chunk_index, described_arrays


def is_whole(
    group: Location,
    thorough: bool = False,
    remember: bool = True,
    each: Callable[[], None] = lambda: None,
) -> bool:
    """Every chunk must be there. Those that have changed since the copy was finished are read, or
    with `thorough` all, calling `each` as it goes. With `remember`, the next check reads none."""
    try:
        finished = -1 if thorough else (group / METADATA).entry().modified
        arrays = described_arrays(group)
        read = sum(_checked(group / name, one, finished, each) for name, one in arrays.items())
    except (FileNotFoundError, NotADirectoryError, DamagedCopy):
        return False
    if read and remember and group.is_local:
        with suppress(OSError):
            os.utime((group / METADATA).url)
    return True


def _checked(
    folder: Location, metadata: dict[str, Any], finished: float, each: Callable[[], None]
) -> int:
    """Returns the number of chunks that it had to read."""
    shape, sides = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
    files = [entry for entry in folder.children() if entry.size]
    chunks = {index: entry for entry in files if (index := chunk_index(entry.name))}
    wanted = prod(-(-size // side) for size, side in zip(shape, sides, strict=True)) if shape else 0
    if len(chunks) < wanted or all(entry.name != METADATA for entry in files):
        raise DamagedCopy(f"{folder} lacks a file")
    changed = [index for index, entry in chunks.items() if entry.modified > finished]
    if changed:
        from noisepipe.store.read import StoredPixels  # only now is Zarr worth its import

        pixels = StoredPixels(folder, metadata)
        for index in changed:
            each()
            pixels[tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sides, strict=False))]
    return len(changed)

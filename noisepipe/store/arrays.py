"""One array of a copy, through zarr-python."""

from pathlib import Path
from typing import Any, Literal

import zarr
from zarr.core.array_spec import ArrayConfig
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from noisepipe.common.location import Location

_EVERY_CHUNK = ArrayConfig(order="C", write_empty_chunks=True)


class _Strict(WrapperStore[Any]):
    """Every chunk is written, so a missing one is damage. Zarr itself would read it as zeros."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if (found := await self._store.get(key, prototype, byte_range)) is None:
            raise FileNotFoundError(key)
        return found


class _Draft(LocalStore):
    """No one else sees it, so a chunk needs no temporary name and no thread of its own."""

    async def set(self, key: str, value: Any) -> None:
        (self.root / key).write_bytes(value.as_buffer_like())


def array_at(
    folder: Location, metadata: Any, use: Literal["read", "write", "draft"]
) -> "zarr.Array[Any]":
    """Opened from metadata that is at hand, so that nothing is read."""
    url, options = folder.for_fsspec()
    local = _Draft if use == "draft" else LocalStore
    store: Any = FsspecStore.from_url(url, options) if options else local(Path(url))
    path = StorePath(_Strict(store) if use == "read" else store)
    return zarr.Array(zarr.AsyncArray(metadata, path, _EVERY_CHUNK))

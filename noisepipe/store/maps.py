"""A row's per-window maps, as a Zarr group of their own."""

import warnings
from collections.abc import Mapping
from typing import Any

from noisepipe.store.layout import copy_name
from noisepipe.store.workspace import Workspace

_CHUNK = 1024


def write_maps(workspace: Workspace, row: Mapping[str, Any], maps: Any) -> str:
    """Returns its name. Each attempt has its own, so no committed row points at a partial one."""
    key = "\0".join(str(row[column]) for column in ("plane", "method", "attempt"))
    name = copy_name(row["source"], key, _CHUNK).replace("images/", "images/maps/", 1)
    described = {column: row[column] for column in ("source", "plane", "method")}
    with workspace.writing(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        maps = maps.assign_attrs(described).chunk(_CHUNK)
        url, options = (workspace.root / name).for_fsspec()
        maps.to_zarr(url, mode="w", zarr_format=3, storage_options=options)
    return name

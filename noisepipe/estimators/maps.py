"""Per-window numbers as an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

from noisepipe.common.result import Array


def window_maps(layers: Mapping[str, Any], rows: Array, columns: Array, size: int) -> Any:
    """`rows` and `columns` are the windows' first corners; the coordinates are their centres."""
    import xarray as xr

    return xr.Dataset(
        {name: (("y", "x"), values) for name, values in layers.items()},
        coords={"y": rows + (size - 1) / 2, "x": columns + (size - 1) / 2},
        attrs={"window": size},
    )

"""`noisepipe.estimate_planes`: whatever holds images in, a row for each plane out."""

import os
from collections.abc import Sequence
from typing import Any

from noisepipe.catalog.arrow import as_table
from noisepipe.catalog.schema import COLUMNS
from noisepipe.common.errors import SourceError, UsageError
from noisepipe.estimators import DEFAULT_METHOD
from noisepipe.measuring.direct import file_rows, image_rows
from noisepipe.planning.settings import load_settings
from noisepipe.readers.memory import images_in

_OF_A_WORKSPACE = """image_set processed_at store maps_store settings_hash set_state fingerprint run
    attempt missing_since found_at signs digest""".split()


def estimate_planes(
    image: Any,
    method: str = DEFAULT_METHOD,
    *,
    axes: str | Sequence[str] | None = None,
    nodata: float | None = None,
    saturation: float | None = None,
    black_level: float | None = None,
    siblings: bool = True,
    channels: Sequence[int | str] | None = None,
    every: int | None = None,
    region: tuple[int, int, int, int] | None = None,
    **options: Any,
) -> Any:
    """Measure the noise of every plane of an image, as `noisepipe estimate` does.

    Parameters
    ----------
    image
        A path or URL; a NumPy or Dask array of two or more axes; a DataArray; or a Dataset.
    method
        One of the methods in docs/methods.md.
    axes
        The axes in stored order, such as "y,x,c" or "t,c:2,y,x", without those of length 1. By
        default an array's own names decide, and else the last two long axes are y and x.
    nodata, saturation, black_level, siblings, channels, every, region
        As in docs/settings.md.
    **options
        The method's own options.

    Returns a pandas DataFrame with the columns of `noise` that apply, and writes nothing. A file that
    cannot be read raises an error that names it and the cause.
    """
    axes = axes if axes is None or isinstance(axes, str) else ",".join(axes)
    limits = {"nodata": nodata, "saturation": saturation, "black_level": black_level}
    settings = load_settings(
        None,
        methods=[method],
        options={method: options},
        axes=axes and {"*": axes},
        siblings=siblings,
        channels=channels,
        every=every,
        region=region,
        **{name: float(value) for name, value in limits.items() if value is not None},
    )
    left_out = _OF_A_WORKSPACE
    if isinstance(image, str | os.PathLike):
        rows = file_rows([os.fspath(image)], settings)
        if failed := [row for row in rows if row["plane"] is None]:
            kind = UsageError if "wrong_axes" in failed[0]["flags"] else SourceError
            raise kind(failed[0]["message"])
    else:
        rows, left_out = image_rows(images_in(image), settings), [*left_out, "source", "path"]
    columns = [column for column in COLUMNS if column.name not in left_out]
    return as_table(rows, columns).to_pandas(maps_as_pydicts="strict")

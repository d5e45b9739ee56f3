"""DigitalMicrograph's DM3 and DM4, through RosettaSciIO."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rsciio.digitalmicrograph import file_reader

from noisepipe.common.dims import unique_dims
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts, Image, in_metres
from noisepipe.readers.lazy import decoded_once
from noisepipe.readers.local import local_path


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with local_path(source) as path:
        signals = file_reader(path, lazy=True)
        yield [image for image in map(_image, signals) if image]


def _image(signal: dict[str, Any]) -> Image | None:
    """None for a single spectrum, or a picture in colour."""
    data, axes = signal["data"], sorted(signal["axes"], key=lambda axis: axis["index_in_array"])
    plane = [i for i, axis in enumerate(axes) if not axis["navigate"]]
    is_spectral = len(plane) == 1
    if is_spectral:  # a line of spectra is one image
        plane = [i for i, axis in enumerate(axes) if axis["navigate"] or len(axes) == 2]
    if len(plane) != 2 or data.dtype.kind not in "iuf":
        return None
    named = dict(zip(plane, "yx", strict=True))
    about = signal["metadata"]
    general, instruments = about.get("General", {}), about.get("Acquisition_instrument", {})
    microscope = instruments.get("TEM") or instruments.get("SEM") or {}
    return Image(
        pixels=decoded_once(
            data.shape, data.dtype, lambda: np.asarray(data.compute(scheduler="sync"))
        ),
        dims=unique_dims(named.get(i, "c" if is_spectral else "frame") for i in range(len(axes))),
        chunks=data.shape,
        facts=Facts(
            instrument=microscope.get("microscope"),
            exposure=microscope.get("Camera", {}).get("exposure"),
            acquired_at=f"{general.get('date')}T{general.get('time', '00')}",
        ),
        spacing={
            d: in_metres(axes[i].get("scale"), axes[i].get("units")) for i, d in named.items()
        },
    )

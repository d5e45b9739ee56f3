"""Nikon ND2, through nd2."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import Any

import nd2
import numpy as np

from noisepipe.common.dims import unique_dims
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.image import Facts, Image, in_metres
from noisepipe.readers.lazy import Index, chunked
from noisepipe.readers.local import local_path

_AXES = {"T": "t", "Z": "z", "P": "series", "C": "c", "S": "sample", "Y": "y", "X": "x"}
_JULIAN_2000 = 2451545  # noon on 1 January


@contextmanager
def read(source: Location) -> Iterator[list[Image]]:
    with local_path(source) as path, nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        loops = [size for axis, size in sizes.items() if axis not in "CYXS"]
        frame = file.shape[len(loops) :]

        def number(index: Index) -> int:
            return int(np.ravel_multi_index(index[: len(loops)], loops)) if loops else 0

        def decode(index: Index) -> Array:
            return np.array(file.read_frame(number(index))).reshape(frame)  # a copy: it is mapped

        chunks = (*[1] * len(loops), *frame)
        names = _AXES | ({} if "C" in sizes else {"S": "c"})
        image = Image(
            pixels=chunked(file.shape, file.dtype, chunks, decode),
            dims=unique_dims(names.get(axis, "frame") for axis in sizes),
            chunks=chunks,
            lossy=file.attributes.compressionType == "lossy",
        )
        with suppress(AttributeError, LookupError, TypeError, ValueError):  # old files state less
            image.facts = _facts(file)
            image.channels = _channels(file)
            volume = file.metadata.channels[0].volume  # type: ignore[index]
            steps = zip("xyz", volume.axesCalibration, volume.axesCalibrated, strict=True)
            image.spacing = {dim: in_metres(step, "µm") for dim, step, known in steps if known}
            starts = (
                number(tuple(t * (axis == "T") for axis in sizes)) for t in range(sizes.get("T", 0))
            )
            frames: list[Any] = [file.frame_metadata(start) for start in (0, *starts)]
            stamps = [described.channels[0].time for described in frames]
            start = datetime(2000, 1, 1, 12) + timedelta(
                stamps[0].absoluteJulianDayNumber - _JULIAN_2000
            )
            image.facts = Facts(acquired_at=start).over(image.facts)
            image.seconds = [
                (s.relativeTimeMs - stamps[0].relativeTimeMs) / 1000 for s in stamps[1:]
            ]
        yield [image]


def _facts(file: Any) -> Facts:
    camera = re.search(r"Camera Name:(.*)", file.text_info.get("description", ""))
    bits = file.attributes.bitsPerComponentSignificant
    return Facts(
        instrument=camera and camera[1],
        white_level=2**bits - 1 if file.dtype.kind == "u" else None,
    )


def _channels(file: Any) -> list[Facts]:
    names = [channel.channel.name for channel in file.metadata.channels]
    if file.is_rgb and len(names) == 1:
        return []
    found = re.findall(r"Exposure: ([\d.]+) (m?s)\b", file.text_info.get("description", ""))
    seconds = [float(value) / (1000 if unit == "ms" else 1) for value, unit in found]
    known = len(seconds) == len(names)
    volts = re.findall(r"\{PMT HV\}: (\d+)", file.text_info.get("description", ""))
    return [
        Facts(
            channel=name,
            exposure=seconds[i] if known else None,
            gain=volts[i] if len(volts) == len(names) else None,
            wavelength=file.metadata.channels[i].channel.emissionLambdaNm,
        )
        for i, name in enumerate(names)
    ]

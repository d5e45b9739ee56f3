"""Imaris 5.5: a dataset for each resolution, time and channel, padded to whole chunks."""

from contextlib import suppress
from typing import Any

from noisepipe.readers.image import Facts, Image, in_metres
from noisepipe.readers.layouts.stacked import stacked


def images(root: Any) -> list[Image]:
    if (level := root.get("DataSet/ResolutionLevel 0")) is None:
        return []

    def stated(group: str, key: str) -> str | None:
        found = root.get(f"DataSetInfo/{group}")
        return None if found is None else _text(found, key)

    first = level["TimePoint 0/Channel 0"]
    counts, data = (len(level), len(first.parent)), first["Data"]
    shape = [
        int(_text(first, f"ImageSize{d}") or n) for d, n in zip("ZYX", data.shape, strict=True)
    ]
    spacing = {}
    for axis, (dim, size) in enumerate(zip("xyz", reversed(shape), strict=True)):
        with suppress(ValueError):
            low, high = (float(stated("Image", f"Ext{end}{axis}") or "") for end in ("Min", "Max"))
            spacing[dim] = in_metres((high - low) / size, stated("Image", "Unit") or "um")
    times = [Facts(acquired_at=stated("TimeInfo", f"TimePoint{t + 1}")) for t in range(counts[0])]
    known = [facts.acquired_at for facts in times if facts.acquired_at]
    image = Image(
        pixels=stacked(
            counts, shape, data.dtype, lambda t, c: level[f"TimePoint {t}/Channel {c}/Data"]
        ),
        dims=("t", "c", "z", "y", "x"),
        chunks=(1, 1, *map(min, data.chunks or (1, *shape[1:]), shape)),
        facts=times[0],
        channels=[Facts(channel=stated(f"Channel {c}", "Name")) for c in range(counts[1])],
        seconds=[(t - known[0]).total_seconds() for t in known] if len(known) == len(times) else [],
        spacing=spacing,
    )
    return [image]


def _text(item: Any, key: str) -> str | None:
    """Its attributes are arrays of single letters."""
    value = item.attrs.get(key)
    return value if value is None or isinstance(value, str) else bytes(value).decode("latin-1")

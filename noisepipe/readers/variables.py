"""Named arrays with CF attributes, as NetCDF, HDF5 and Zarr hold them: which are images?"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from noisepipe.readers.image import Facts, Image, unique_dims
from noisepipe.readers.lazy import Lazy

_AXES = {
    "y": r"y\d*|lat|latitude|rlat|rows?|n?lines?|scanlines?|nscans?|along_track|n[jy]|northing",
    "x": r"x\d*|lon|longitude|rlon|col(umn)?s?|n?pixels?|samples?|a?cross_?track|n[ix]|easting",
    "t": r"t|times?",
    "z": r"z|depth|lev|levels?|altitude",
    "c": r"c|n?bands?|channels?|wavelengths?|rgba?|colou?rs?",
    "frame": r"frames?",
}
_NOT_LIGHT = re.compile(
    r"(^|[_/ ])(qa|qc|dqf|masks?|flags?|quality|labels?|lat|lon|latitude|longitude|bounds|bnds)"
    r"($|[_/ ])",
    re.IGNORECASE,
)
_THINNEST = 5  # an axis of unstated meaning that is shorter is colour, or a table's
_EVEN = 0.01  # of a step: coordinates are often stored in single precision
_TIMES = ("time_coverage_start", "start_time", "acquisition_time")
_INSTRUMENTS = (
    ("platform", "platform_ID", "platform_name"),
    ("instrument", "sensor", "instrument_ID"),
)


class Variable(NamedTuple):
    name: str
    array: Any
    dims: Sequence[str | None]
    attributes: Mapping[str, Any]
    chunks: tuple[int, ...] | None = None


def images_of(variables: Sequence[Variable], general: Mapping[str, Any]) -> list[Image]:
    instrument = " ".join(filter(None, (_first(general, keys) for keys in _INSTRUMENTS)))
    facts = Facts(instrument=instrument, acquired_at=_first(general, _TIMES))
    images = []
    for variable in variables:
        found = axes_of(variable.dims, variable.array.shape) if _is_light(variable) else None
        if found:
            image = _image(variable, *found, facts)
            images.append(_timed(_placed(image, variable, variables), variable, variables))
    return images


def _plain(value: Any) -> Any:
    """HDF5 wraps a single attribute in an array, and text in bytes."""
    if isinstance(value, np.ndarray | np.generic) and value.size:
        value = np.ravel(value).tolist()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _first(attributes: Mapping[str, Any], keys: Sequence[str]) -> str | None:
    return next((str(_plain(attributes[key])) for key in keys if key in attributes), None)


def _is_light(variable: Variable) -> bool:
    described = f"{variable.name} {_plain(variable.attributes.get('standard_name', ''))}"
    return (
        len(variable.array.shape) >= 2
        and np.dtype(variable.array.dtype).kind in "iuf"
        and "flag_meanings" not in variable.attributes
        and not _NOT_LIGHT.search(described)
    )


def axes_of(
    names: Sequence[str | None], shape: Sequence[int]
) -> tuple[tuple[str, ...], str] | None:
    """The axes, and what had to be assumed of them. None if no two can be y and x."""
    dims = [
        next((axis for axis, known in _AXES.items() if re.fullmatch(known, name.lower())), "")
        if name
        else ""
        for name in names
    ]
    assumed = ""
    for axis in ("x", "y"):
        if axis not in dims:
            free = [i for i, dim in enumerate(dims) if not dim and shape[i] >= _THINNEST]
            if not free:
                return None
            dims[free[-1]] = axis
            assumed = (
                "The file does not name its axes: the last two long ones are taken as y and x."
            )
    for i, name in enumerate(names):
        if not dims[i]:
            is_colour = i > dims.index("x") and shape[i] < _THINNEST
            dims[i] = re.sub(r"\W", "_", name) if name else "c" if is_colour else "frame"
    return unique_dims(dims), assumed if sum(size > 1 for size in shape) > 2 else ""


def _image(variable: Variable, dims: tuple[str, ...], assumed: str, general: Facts) -> Image:
    array, attributes = variable.array, variable.attributes
    stored = wanted = np.dtype(array.dtype)
    if stored.kind == "i" and str(_plain(attributes.get("_Unsigned"))).lower() == "true":
        wanted = np.dtype(stored.str.replace("i", "u"))  # classic NetCDF has no unsigned types

    def value(*keys: str) -> Any:
        for key in keys:
            with suppress(KeyError, TypeError, ValueError, OverflowError):
                found = np.ravel(attributes[key])[-1:]
                return (found.astype(stored).view(wanted) if stored != wanted else found).item()
        return None

    facts = Facts(
        channel=variable.name,
        nodata=value("_FillValue", "missing_value", "nodata"),
        white_level=value("valid_max", "valid_range") if stored.kind != "f" else None,
        scale=_plain(attributes.get("scale_factor")),
        offset=_plain(attributes.get("add_offset")),
    )
    bands = array.shape[dims.index("c")] if "c" in dims else 0
    return Image(
        pixels=Lazy(array.shape, wanted, lambda box: np.array(array[box]).view(wanted)),
        dims=dims,
        chunks=variable.chunks
        or tuple(1 if i <= dims.index("y") else n for i, n in enumerate(array.shape)),
        facts=facts.over(general),
        channels=[Facts(channel=f"{variable.name}[{i}]") for i in range(bands if bands > 1 else 0)],
        assumed=assumed,
    )


def _placed(image: Image, variable: Variable, variables: Sequence[Variable]) -> Image:
    """With its grid mapping, and the transform of y and x where they are evenly spaced."""
    named = {other.name.rpartition("/")[2]: other for other in variables}
    mapping = named.get(str(_plain(variable.attributes.get("grid_mapping"))))
    crs = _first(mapping.attributes, ("crs_wkt", "spatial_ref")) if mapping else None
    update: dict[str, Any] = {"crs": crs or ""}
    with suppress(LookupError, TypeError, ValueError):
        axes = (named[variable.dims[image.dims.index(dim)] or ""] for dim in "xy")
        (left, across), (top, down) = map(_edge_and_step, axes)
        update["transform"] = (across, 0.0, left, 0.0, down, top)
    return image.model_copy(update=update)


def _edge_and_step(axis: Variable) -> tuple[float, float]:
    scale, offset = (_plain(axis.attributes.get(key)) for key in ("scale_factor", "add_offset"))
    centres = np.array(axis.array[:], float) * (scale or 1) + (offset or 0)
    steps = np.diff(centres)
    if not (steps[0] and np.allclose(steps, steps.mean(), _EVEN, 0)):
        raise ValueError(f"{axis.name} is not evenly spaced")
    return float(centres[0] - steps.mean() / 2), float(steps.mean())


def _timed(image: Image, variable: Variable, variables: Sequence[Variable]) -> Image:
    """With the times of its frames, where the time axis has a coordinate."""
    from xarray.coding.times import decode_cf_datetime

    name = variable.dims[image.dims.index("t")] if "t" in image.dims else None
    for clock in (other for other in variables if other.name.rpartition("/")[2] == name):
        with suppress(Exception):  # times are a courtesy, and calendars are many
            times = decode_cf_datetime(np.array(clock.array[:]), _plain(clock.attributes["units"]))
            start = Facts(acquired_at=str(times[0].astype("datetime64[us]")))
            seconds = ((times - times[0]) / np.timedelta64(1, "s")).tolist()
            return image.model_copy(update={"facts": start.over(image.facts), "seconds": seconds})
    return image

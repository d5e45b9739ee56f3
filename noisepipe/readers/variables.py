"""Named arrays with CF attributes, as NetCDF, HDF5 and Zarr hold them: which are images?"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from noisepipe.common.dims import axes_of
from noisepipe.readers.geography import placed
from noisepipe.readers.image import Facts, Image, in_nanometres
from noisepipe.readers.lazy import Lazy

_NOT_LIGHT = re.compile(
    r"(^|[_/ ])(qa|qc|dqf|masks?|flags?|quality|labels?|lat|lon|latitude|longitude|bounds|bnds)"
    r"($|[_/ ])",
    re.IGNORECASE,
)
_LIMITS = ("valid_min", "valid_max")
_BOUNDS = ("lon_min", "lat_min", "lon_max", "lat_max")
_GOES_BOUNDS = (
    "westbound_longitude",
    "southbound_latitude",
    "eastbound_longitude",
    "northbound_latitude",
)
_DEGREES = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_EVEN = 0.01  # of a step: coordinates are often stored in single precision
_WAVELENGTHS = re.compile(r"(^|_)wavelengths?$|^wvl$|^lambda$", re.IGNORECASE)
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
        if _is_light(variable) and (
            found := axes_of(_dims(variable, variables), variable.array.shape)
        ):
            image = _in_its_band(_image(variable, *found, facts), variables)
            images.append(_timed(_placed(image, variable, variables, general), variable, variables))
    return images


def _dims(variable: Variable, variables: Sequence[Variable]) -> Sequence[str | None]:
    """Of three unnamed axes, the only one as long as a list of wavelengths is the bands'."""
    shape = variable.array.shape
    lists = {v.array.shape for v in variables if _is_wavelengths(v)}
    bands = [(size,) in lists for size in shape]
    if any(variable.dims) or len(shape) != 3 or sum(bands) != 1:
        return variable.dims
    plane = ["x", "y"]
    return ["band" if is_bands else plane.pop() for is_bands in bands]


def _is_wavelengths(variable: Variable) -> bool:
    return bool(_WAVELENGTHS.search(variable.name.rpartition("/")[2]))


def with_wavelengths(image: Image, lengths: Sequence[Any], unit: str | None) -> Image:
    stated = [Facts(wavelength=in_nanometres(length, unit)) for length in lengths]
    own = image.channels or [Facts()] * len(stated)
    channels = [facts.over(old) for facts, old in zip(stated, own, strict=True)]
    return image.model_copy(update={"channels": channels})


def _in_its_band(image: Image, variables: Sequence[Variable]) -> Image:
    """With its wavelengths. GOES's files share one variable, and name their band in `band_id`."""
    for band in variables:
        if band.name == "band_id" and band.array.shape == (1,):
            name = f"{image.facts.channel} C{band.array[0]:02}"
            image.facts = Facts(channel=name).over(image.facts)
        if _is_wavelengths(band) and band.array.shape == (image.sizes.get("c", 1),):
            unit = _first(band.attributes, ("units", "Units"))
            image = with_wavelengths(image, np.array(band.array[:]).tolist(), unit)
    return image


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
        # A radiance has a scale, and may list its special values as flags.
        and ("flag_meanings" not in variable.attributes or "scale_factor" in variable.attributes)
        and not _NOT_LIGHT.search(described)
    )


def _could_be_a_cube(dims: Sequence[str], shape: Sequence[int]) -> bool:
    """Bands could be the axis taken for y or x, unless these are equal or much the longest."""
    sizes = dict(zip(dims, shape, strict=True))
    height, width = sizes.pop("y"), sizes.pop("x")
    return height != width and 2 * max(sizes.values()) > min(height, width)


def _image(variable: Variable, dims: tuple[str, ...], assumed: str, general: Facts) -> Image:
    array, attributes = variable.array, variable.attributes
    stored = wanted = np.dtype(array.dtype)
    if stored.kind == "i" and str(_plain(attributes.get("_Unsigned"))).lower() == "true":
        wanted = np.dtype(stored.str.replace("i", "u"))  # classic NetCDF has no unsigned types

    def values(*keys: str) -> list[float]:
        listed = []
        for key in keys:
            with suppress(KeyError, TypeError, ValueError, OverflowError):
                found = np.ravel(attributes[key])
                found = found.astype(stored).view(wanted) if stored != wanted else found
                listed += found.astype(wanted if wanted.kind == "f" else float).tolist()
        return [value for value in listed if np.isfinite(value)]

    missing = values("_FillValue", "missing_value", "nodata", "Data_Ignore_Value")
    nodata = missing[0] if missing else None
    limits = values("valid_range") if len(values("valid_range")) == 2 else []
    low, high = ([*limits[i:], *values(key), None][0] for i, key in enumerate(_LIMITS))
    is_whole = wanted.kind != "f"
    facts = Facts(
        channel=variable.name,
        nodata=nodata,
        white_level=high if is_whole else None,
        unit=_plain(attributes.get("units")),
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
        missing=[value for value in missing if value != nodata],
        valid_range=(
            None if is_whole and low is not None and low <= np.iinfo(wanted).min else low,
            None if is_whole else high,
        ),
        assumed=assumed,
        is_doubtful=bool(assumed) and _could_be_a_cube(dims, array.shape),
    )


def _placed(
    image: Image, variable: Variable, variables: Sequence[Variable], general: Mapping[str, Any]
) -> Image:
    """With its grid mapping, and the transform of y and x where they are evenly spaced."""
    named = {other.name.rpartition("/")[2]: other for other in variables}
    mapping = named.get(str(_plain(variable.attributes.get("grid_mapping"))))
    crs = _first(mapping.attributes, ("crs_wkt", "spatial_ref")) if mapping else None
    transform = None
    with suppress(LookupError, TypeError, ValueError):
        axes = (named[variable.dims[image.dims.index(dim)] or ""] for dim in "xy")
        (left, across), (top, down) = map(_edge_and_step, axes)
        transform = (across, 0.0, left, 0.0, down, top)
        if not crs and str(variable.dims[image.dims.index("x")]).lower().startswith("lon"):
            crs = _DEGREES
    image = placed(image, crs or "", transform)
    extent = named.get("geospatial_lat_lon_extent")
    for stated, keys in ((extent.attributes if extent else {}, _GOES_BOUNDS), (general, _BOUNDS)):
        with suppress(LookupError, TypeError, ValueError):
            image.bbox = image.bbox or tuple(float(_plain(stated[f"geospatial_{k}"])) for k in keys)
    return image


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
            units, calendar = (_plain(clock.attributes.get(key)) for key in ("units", "calendar"))
            times = decode_cf_datetime(np.array(clock.array[:]), units, calendar)
            start = Facts(acquired_at=str(times[0]))
            seconds = ((times - times[0]).astype("timedelta64[us]").astype(float) / 1e6).tolist()
            return image.model_copy(update={"facts": start.over(image.facts), "seconds": seconds})
    return image

"""GeoTIFF, COG, JPEG 2000 and ENVI, through rasterio."""

import gzip
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from functools import partial
from queue import Empty, LifoQueue
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.common.result import Array
from noisepipe.readers.geography import placed
from noisepipe.readers.image import Facts, Image, in_nanometres
from noisepipe.readers.lazy import Box, Lazy, check_length
from noisepipe.readers.local import local_path
from noisepipe.readers.members import envi_headers
from noisepipe.readers.products import band_facts

_OPTIONS = {
    "GDAL_CACHEMAX": 64 << 20,  # by default 5% of the machine's memory, in every worker
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
}
_TIMES = ("ACQUISITIONDATETIME", "acquisition_time", "NC_GLOBAL#time_coverage_start", "DATE")
_INSTRUMENTS = ("SATELLITEID", "sensor_type", "NC_GLOBAL#platform_ID", "MISSION_ID")
_COLOURS = {ColorInterp.red: "R", ColorInterp.green: "G", ColorInterp.blue: "B"}


class _Handles:
    """One open dataset for each thread that reads at once: GDAL's are not thread-safe."""

    def __init__(self, source: Location, driver: str, stack: ExitStack) -> None:
        self._driver = driver
        self._stack = stack
        self._idle: LifoQueue[Any] = LifoQueue()
        self._opener = None
        # rasterio's opener loses ENVI's file handles, and decodes JPEG 2000 on one core only.
        if source.is_local or driver == "ENVI" or (source.packed_in and driver == "JP2OpenJPEG"):
            headers = envi_headers(source) if driver == "ENVI" else []
            self._path = stack.enter_context(local_path(source, *headers))
        else:
            self._path = source.name
            self._opener = lambda name, mode="rb": (
                source if name == source.name else source.parent / name
            ).open()

    def call(self, function: Callable[[Any], Any]) -> Any:
        try:
            context, dataset = self._idle.get_nowait()
        except Empty:
            context = copy_context()  # rasterio keeps an opener in a context variable
            dataset = context.run(self._open)
            self._stack.callback(context.run, dataset.close)
        try:
            # GDAL's own threads cannot use an opener, and leave their tiles unread without a word.
            with rasterio.Env(GDAL_NUM_THREADS="1") if self._opener else nullcontext():
                return context.run(function, dataset)
        except rasterio.errors.RasterioIOError as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            # GDAL does not tell a lost connection from a short file.
            message = f"the file is truncated or corrupt: {cause}"
            raise SourceError(message, retry=self._opener is not None) from error
        finally:
            self._idle.put((context, dataset))

    def _open(self) -> Any:
        with warnings.catch_warnings(), rasterio.Env(**_OPTIONS):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # A named driver: left to choose, GDAL would follow a disguised VRT anywhere.
            return rasterio.open(self._path, driver=self._driver, opener=self._opener)


@contextmanager
def read(source: Location, driver: str = "GTiff") -> Iterator[list[Image]]:
    with rasterio.Env(**_OPTIONS), ExitStack() as stack:
        handles = _Handles(source, driver, stack)
        images = handles.call(lambda dataset: _images(dataset, handles))
        if driver == "ENVI":  # GDAL would read the missing end as zeros
            header = handles.call(lambda dataset: dataset.tags(ns="ENVI"))
            found = (
                _inflated(source) if header.get("file_compression") == "1" else source.entry().size
            )
            check_length(found, int(header.get("header_offset", 0)) + images[0].nbytes)
        product = band_facts(source)
        images[0].channels = [product.over(channel) for channel in images[0].channels]
        yield images


read_jpeg_2000 = partial(read, driver="JP2OpenJPEG")
read_envi = partial(read, driver="ENVI")


def _inflated(source: Location) -> int:
    with source.open() as file, gzip.open(file) as content:
        return content.seek(0, 2)


def _images(dataset: Any, handles: _Handles) -> list[Image]:
    def window(rows: slice, columns: slice) -> Any:
        return Window.from_slices(rows, columns)

    def bands(box: Box) -> Array:
        indexes = list(range(box[0].start + 1, box[0].stop + 1))
        return handles.call(lambda own: own.read(indexes, window=window(*box[1:])))

    if "complex" in dataset.dtypes[0]:
        raise SourceError("its samples are complex numbers, not light levels")
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    together = dataset.count if structure.get("INTERLEAVE") == "PIXEL" else 1
    roles = list(dataset.colorinterp)
    image = Image(
        pixels=Lazy((dataset.count, *dataset.shape), dataset.dtypes[0], bands),
        dims=("c", "y", "x"),
        chunks=(together, *dataset.block_shapes[0]),
        threadsafe=True,
        facts=_facts(dataset),
        channels=_channels(dataset),
        alpha=("c", roles.index(ColorInterp.alpha)) if ColorInterp.alpha in roles else None,
        lossy=_is_lossy(structure),
        skip="The values are classes in a palette." if ColorInterp.palette in roles else "",
    )
    transform = None if dataset.transform.is_identity else tuple(dataset.transform)[:6]
    image = placed(image, dataset.crs.to_wkt() if dataset.crs else "", transform)
    if dataset.mask_flag_enums[0] != [MaskFlags.per_dataset]:
        return [image]

    def mask(box: Box) -> Array:
        return handles.call(lambda own: own.read_masks(1, window=window(*box)))

    valid = Lazy(dataset.shape, np.uint8, mask)
    chunks = dataset.block_shapes[0]
    return [image, Image(pixels=valid, dims=("y", "x"), chunks=chunks, threadsafe=True, masks=0)]


def _facts(dataset: Any) -> Facts:
    tags = dataset.tags() | dataset.tags(ns="IMAGERY") | dataset.tags(ns="ENVI")
    bits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 0))
    return Facts(
        acquired_at=next((tags[key] for key in _TIMES if key in tags), None),
        instrument=next(
            (tags[key] for key in _INSTRUMENTS if tags.get(key, "Unknown") != "Unknown"), None
        ),
        white_level=2**bits - 1 if bits > 1 and dataset.dtypes[0].startswith("uint") else None,
    )


def _channels(dataset: Any) -> list[Facts]:
    columns = (dataset.descriptions, dataset.colorinterp, dataset.nodatavals)
    return [
        Facts(
            channel=name or _COLOURS.get(role),
            nodata=nodata,
            unit=dataset.units[band],
            wavelength=_wavelength(dataset, band + 1),
            # GDAL answers 1 and 0 where the file says nothing.
            **({} if (scale, offset) == (1, 0) else {"scale": scale, "offset": offset}),
        )
        for band, (name, role, nodata, scale, offset) in enumerate(
            zip(*columns, dataset.scales, dataset.offsets, strict=True)
        )
    ]


def _wavelength(dataset: Any, band: int) -> float | None:
    tags, imagery = dataset.tags(band), dataset.tags(band, ns="IMAGERY")
    stated = in_nanometres(tags.get("wavelength"), tags.get("wavelength_units"))
    return stated or in_nanometres(imagery.get("CENTRAL_WAVELENGTH_UM"), "µm")


def _is_lossy(structure: dict[str, str]) -> bool:
    reversibility = structure.get("COMPRESSION_REVERSIBILITY", "")
    if reversibility:
        return reversibility == "LOSSY"
    lerc_error = float(structure.get("MAX_Z_ERROR", 0))
    return lerc_error > 0 or any(k in structure.get("COMPRESSION", "") for k in ("JPEG", "WEBP"))

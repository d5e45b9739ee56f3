"""Pixels on their way from a source to the store and the estimators, decoded once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from itertools import product
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from noisepipe.common.errors import DamagedCopy, NoisepipeError, SourceError
from noisepipe.common.result import Array
from noisepipe.measuring.faults import as_source_error, beat
from noisepipe.measuring.planes import PlaneAt
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, Lazy, decoded_once
from noisepipe.store.layout import chunk_sizes, is_one_piece

if TYPE_CHECKING:
    from noisepipe.store.write import Copy

_KEPT_PLANES = 32


class Ingest:
    """One image of a source, and its array in the copy if one is being made."""

    def __init__(
        self,
        images: Sequence[Image],
        number: int,
        side: int,
        copy: "Copy | None" = None,
        is_stored: bool = False,
    ) -> None:
        self.image = image = images[number]
        self.number = number
        self.side = side
        self.copy = copy
        self.is_stored = is_stored  # the image is itself a copy
        self.chunks = chunk_sizes(image, side)
        self._mask = next((other for other in images if other.masks == number), None)
        height, width, native = image.sizes["y"], image.sizes["x"], image.native_chunks
        self.windowed = height * width > side**2 and (native["y"] < height or native["x"] < width)
        self.whole = (slice(0, height), slice(0, width))
        self.grid = (self.spans("y"), self.spans("x"))

    def spans(self, dim: str) -> list[slice]:
        """The chunks along one axis."""
        size, step = self.image.sizes[dim], self.chunks[dim]
        return [slice(i, min(i + step, size)) for i in range(0, size, step)]

    @cached_property
    def regions(self) -> list[Box]:
        """The pieces in which it is copied: chunks, or whole planes if it has no windows."""
        plane = {} if self.windowed else {"y": self.whole[:1], "x": self.whole[1:]}
        return list(product(*(plane.get(dim) or self.spans(dim) for dim in self.image.dims)))

    def missing(self) -> list[int]:
        """The regions that the copy lacks."""
        lacking = self.copy.missing(self.number, self.regions) if self.copy else []
        return [i for i, lacks in enumerate(lacking) if lacks]

    def store(self, regions: Iterable[int]) -> None:
        for i in regions:
            self.fetch(dict(zip(self.image.dims, self.regions[i], strict=True)), store=True)

    def fetch(self, box: Mapping[str, slice], store: bool = False, stored: bool = False) -> Array:
        """With y and x last. It may `store` the box, or read one that is `stored`."""
        block = _loaded((self._stored if stored else self._source).isel(box))
        if self.copy and store:
            self.copy.write(self.number, tuple(box[dim] for dim in block.dims), block.values)
        return block.transpose(..., "y", "x").values

    def read(self, index: Mapping[str, Any], rows: slice, columns: slice) -> Array:
        """With y and x last, and NaN where masked. Any copy is complete, and is what it reads."""
        values = self.fetch({**index, "y": rows, "x": columns}, stored=True)
        return self.masked(values, self.valid(index, rows, columns))

    def frames(self, plane: PlaneAt, dim: str, every: int) -> Any:
        """A Dask array of frames × y × x."""
        frames = self.lazy((dim, "y", "x"), lambda t, *at: self.read({**plane.index, dim: t}, *at))
        return frames[(slice(plane.index[dim], None, every), *plane.window)]

    def lazy(self, dims: Sequence[str], read: Callable[..., Array]) -> Any:
        """A Dask array in the copy's chunks. `read` takes a slice for each axis."""
        import dask.array as da

        shape, chunks = (tuple(of[dim] for dim in dims) for of in (self.image.sizes, self.chunks))
        pixels = Lazy(shape, self.dtype, partial(_spread_out, read))
        meta = np.empty((0,) * len(dims), self.dtype)
        return da.from_array(pixels, chunks, name=False, meta=meta, getitem=_get)

    @cached_property
    def _source(self) -> Any:
        image, pixels = self.image, self.image.pixels
        if is_one_piece(image):
            everything = tuple(slice(0, size) for size in pixels.shape)
            once = decoded_once(pixels.shape, pixels.dtype, lambda: np.asarray(pixels[everything]))
            image = image.model_copy(update={"pixels": once, "threadsafe": False})
        return _variable(image)

    @cached_property
    def _stored(self) -> Any:
        return _variable(self.copy.written(self.number)) if self.copy else self._source

    @cached_property
    def _mask_values(self) -> Any:
        return _variable(self._mask) if self._mask else None

    def valid(self, index: Mapping[str, Any], rows: slice, columns: slice) -> Array | None:
        """Where the image's alpha or mask is not zero; None if it has neither."""
        if self.image.alpha:
            mask = self._source.isel({**index, self.image.alpha[0]: self.image.alpha[1]})
        elif (mask := self._mask_values) is None:
            return None
        return _loaded(mask.isel(y=rows, x=columns)).transpose(..., "y", "x").values != 0

    def masked(self, values: Array, valid: Array | None) -> Array:
        if self._has_invalid_values:
            low, high = self.image.valid_range
            known = ~np.isin(values, self.image.missing)
            known &= True if low is None else values >= low
            known &= True if high is None else values <= high
            valid = known if valid is None else valid & known
        return values if valid is None else np.where(valid, values.astype(self.dtype), np.nan)

    @property
    def _has_invalid_values(self) -> bool:
        return bool(self.image.missing) or self.image.valid_range != (None, None)

    @property
    def dtype(self) -> Any:
        stored = np.dtype(self.image.pixels.dtype).newbyteorder("=")
        is_masked = self.image.alpha or self._mask or self._has_invalid_values
        return np.promote_types(stored, np.float32) if is_masked else stored


def _variable(image: Image) -> Any:
    from noisepipe.readers.backend import lazy_variable  # a dry run needs no xarray

    return lazy_variable(image.pixels, image.dims, image.threadsafe)


def _spread_out(read: Callable[..., Array], box: Box) -> Array:
    return read(*box)


def _get(pixels: Lazy, box: Box, **_: Any) -> Array:
    """In place of Dask's own getter, into which it would fuse slices that have steps."""
    return pixels[box]


def _loaded(variable: Any) -> Any:
    beat()
    try:
        return variable.load()
    except NoisepipeError:
        raise
    except Exception as error:
        raise as_source_error(error) from error


class Slab:
    """Planes that share chunks. They are read whole if they are small, or if the format has no
    windows; otherwise chunk by chunk, as the estimators' Dask graphs ask. A slab that `stores`
    writes each chunk as it is first read, and reads it back from the copy after that."""

    def __init__(self, ingest: Ingest, spans: dict[str, slice], stores: bool = False) -> None:
        self.spans = spans
        self.has_failed = False  # a read has, so its planes are no one's siblings
        self._ingest = ingest
        self._stores = stores and ingest.copy is not None
        self._stored: set[tuple[int, int]] = set()
        self._whole: Array | None = None
        self._whole_valid: dict[tuple[int, ...], Array | None] = {}
        self._reading = Lock()  # the threads of neighbouring slabs come here for siblings
        self._kept: Callable[..., dict[Any, Any]] = lru_cache(_KEPT_PLANES)(lambda *_: {})

    def kept(self, index: Mapping[str, int], site: int) -> dict[Any, Any]:
        """A plane's `kept`."""
        return self._kept(site, *(index[dim] for dim in self.spans))

    def holds(self, index: Mapping[str, int]) -> bool:
        return all(span.start <= index[dim] < span.stop for dim, span in self.spans.items())

    def pixels(self, index: Mapping[str, int], window: tuple[slice, slice]) -> Any:
        """A NumPy array, or a Dask array if the plane is larger than a chunk."""
        ingest = self._ingest
        if not ingest.windowed:
            whole = self._part(index, *ingest.whole)[window]
            if whole.size <= ingest.side**2:
                return whole
        # A stored plane's graph holds no state, and so can run on any scheduler.
        read = ingest.read if ingest.is_stored and ingest.windowed else self._part
        return ingest.lazy(("y", "x"), partial(read, index))[window]

    def store_the_rest(self) -> None:
        """Whatever no estimate has asked for."""
        if self._stores:
            for rows, columns in product(*self._ingest.grid):
                if (rows.start, columns.start) not in self._stored:
                    self._window(rows, columns)

    def _part(self, index: Mapping[str, int], rows: slice, columns: slice) -> Array:
        local = tuple(index[dim] - span.start for dim, span in self.spans.items())
        try:
            values = self._window(rows, columns)[local]
            return self._ingest.masked(values, self._valid(index, rows, columns))
        except SourceError as error:
            self.has_failed = not isinstance(error, DamagedCopy)  # which is mended, not left out
            raise

    def _window(self, rows: slice, columns: slice) -> Array:
        ingest = self._ingest
        if not ingest.windowed:
            with self._reading:
                if self._whole is None:
                    box = self.spans | dict(zip("yx", ingest.whole, strict=True))
                    self._whole = ingest.fetch(box, self._stores)
            return self._whole[..., rows, columns]
        stored = (rows.start, columns.start) in self._stored
        box = self.spans | {"y": rows, "x": columns}
        values = ingest.fetch(box, self._stores and not stored, stored)
        if self._stores:
            self._stored.add((rows.start, columns.start))
        return values

    def _valid(self, index: Mapping[str, int], rows: slice, columns: slice) -> Array | None:
        """Read once for all the planes that it masks, like the pixels."""
        ingest, alpha = self._ingest, self._ingest.image.alpha
        if ingest.windowed:
            return ingest.valid(index, rows, columns)
        key = tuple(i for dim, i in index.items() if alpha and dim != alpha[0])
        with self._reading:
            if key not in self._whole_valid:
                self._whole_valid[key] = ingest.valid(index, *ingest.whole)
        valid = self._whole_valid[key]
        return None if valid is None else valid[rows, columns]

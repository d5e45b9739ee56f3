"""Pixels on their way from a source to the store and the estimators, decoded once."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import product
from threading import Lock
from typing import Any
from uuid import uuid4

import numpy as np

from noisepipe.common.errors import NoisepipeError, SourceError
from noisepipe.common.result import Array
from noisepipe.measuring.faults import as_source_error, beat
from noisepipe.measuring.planes import PlaneAt
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, Lazy
from noisepipe.store.layout import chunk_sizes
from noisepipe.store.write import Copy


def ingests(images: Sequence[Image], copy: Copy | None, side: int) -> Iterator["Ingest"]:
    masks = {image.masks: image for image in images if image.masks is not None}
    for number, image in enumerate(images):
        yield Ingest(image, number, masks.get(number), copy, side)


class Ingest:
    """One image of a source, and its array in the copy if one is being made."""

    def __init__(
        self, image: Image, number: int, mask: Image | None, copy: Copy | None, side: int
    ) -> None:
        self.image = image
        self.side = side
        self.chunks = chunk_sizes(self.image, side)
        self.copy = copy
        self._number = number
        self._source = self.image.to_xarray().variable
        self._mask = mask.to_xarray().variable if mask else None
        height, width, native = image.sizes["y"], image.sizes["x"], image.native_chunks
        self.windowed = height * width > side**2 and (native["y"] < height or native["x"] < width)
        self.whole = (slice(0, height), slice(0, width))
        self.grid = (self.spans("y"), self.spans("x"))

    def spans(self, dim: str) -> list[slice]:
        """The chunks along one axis."""
        size, step = self.image.sizes[dim], self.chunks[dim]
        return [slice(i, min(i + step, size)) for i in range(0, size, step)]

    def slab_spans(self) -> Iterator[dict[str, slice]]:
        """The groups of planes that share chunks."""
        dims = [dim for dim in self.image.dims if dim not in ("y", "x")]
        return (dict(zip(dims, spans, strict=True)) for spans in product(*map(self.spans, dims)))

    def fetch(self, box: Mapping[str, slice], stored: bool) -> Array:
        """With y and x last. The first fetch of a box stores it; later ones read the store."""
        block = _loaded((self._stored if stored else self._source).isel(box))
        if self.copy and not stored:
            self.copy.write(self._number, tuple(box[dim] for dim in block.dims), block.values)
        return block.transpose(..., "y", "x").values

    def frames(self, plane: PlaneAt, dim: str, every: int) -> Any:
        """A Dask array of frames × y × x. Any copy is complete by now, and is what it reads."""
        import dask.array as da

        def read(box: Box) -> Array:
            index = {**plane.index, dim: box[0]}
            block = _loaded(self._stored.isel({**index, "y": box[1], "x": box[2]}))
            return self.masked(block.transpose(dim, "y", "x").values, self.valid(index, *box[1:]))

        shape, chunks = ([of[d] for d in (dim, "y", "x")] for of in (self.image.sizes, self.chunks))
        lazy = Lazy(tuple(shape), self.dtype, read)
        meta = np.empty((0, 0, 0), self.dtype)
        return da.from_array(lazy, chunks, name=False, meta=meta, getitem=_get)[
            (slice(plane.index[dim], None, every), *plane.window)
        ]

    @cached_property
    def _stored(self) -> Any:
        return self.copy.written(self._number).to_xarray().variable if self.copy else self._source

    def valid(self, index: Mapping[str, Any], rows: slice, columns: slice) -> Array | None:
        """Where the image's alpha or mask is not zero; None if it has neither."""
        if self.image.alpha:
            mask = self._source.isel({**index, self.image.alpha[0]: self.image.alpha[1]})
        elif self._mask is not None:
            mask = self._mask
        else:
            return None
        return _loaded(mask.isel(y=rows, x=columns)).transpose(..., "y", "x").values != 0

    def masked(self, values: Array, valid: Array | None) -> Array:
        return values if valid is None else np.where(valid, values.astype(self.dtype), np.nan)

    @property
    def dtype(self) -> Any:
        masked = self.image.alpha or self._mask is not None
        return np.promote_types(self._source.dtype, np.float32) if masked else self._source.dtype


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
    windows; otherwise chunk by chunk, as the estimators' Dask graphs ask."""

    def __init__(self, ingest: Ingest, spans: dict[str, slice]) -> None:
        self.spans = spans
        self.has_failed = False  # a read has, so its planes are no one's siblings
        self._ingest = ingest
        self._fetched: set[tuple[int, int]] = set()
        self._whole: Array | None = None
        self._whole_valid: dict[tuple[int, ...], Array | None] = {}
        self._reading = Lock()  # the threads of neighbouring slabs come here for siblings

    def holds(self, index: Mapping[str, int]) -> bool:
        return all(span.start <= index[dim] < span.stop for dim, span in self.spans.items())

    def pixels(self, index: Mapping[str, int], window: tuple[slice, slice]) -> Any:
        """A NumPy array, or a Dask array if the plane is larger than a chunk."""
        ingest = self._ingest
        if not ingest.windowed:
            whole = self._part(index, *ingest.whole)[window]
            if whole.size <= ingest.side**2:
                return whole
        import dask.array as da

        name, part = f"read-{uuid4().hex}", partial(self._part, index)
        graph = {
            (name, i, j): (part, rows, columns)
            for (i, rows), (j, columns) in product(*map(enumerate, ingest.grid))
        }
        chunks = tuple(tuple(span.stop - span.start for span in spans) for spans in ingest.grid)
        return da.Array(graph, name, chunks, dtype=ingest.dtype)[window]

    def store_the_rest(self) -> None:
        """Whatever no estimate has asked for."""
        if self._ingest.copy:
            for rows, columns in product(*self._ingest.grid):
                if (rows.start, columns.start) not in self._fetched:
                    self._window(rows, columns)

    def _part(self, index: Mapping[str, int], rows: slice, columns: slice) -> Array:
        local = tuple(index[dim] - span.start for dim, span in self.spans.items())
        try:
            values = self._window(rows, columns)[local]
            return self._ingest.masked(values, self._valid(index, rows, columns))
        except SourceError:
            self.has_failed = True
            raise

    def _window(self, rows: slice, columns: slice) -> Array:
        if not self._ingest.windowed:
            with self._reading:
                if self._whole is None:
                    self._whole = self._fetch(*self._ingest.whole, stored=False)
            return self._whole[..., rows, columns]
        corner = (rows.start, columns.start)
        values = self._fetch(rows, columns, stored=corner in self._fetched)
        self._fetched.add(corner)
        return values

    def _fetch(self, rows: slice, columns: slice, stored: bool) -> Array:
        return self._ingest.fetch({**self.spans, "y": rows, "x": columns}, stored)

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

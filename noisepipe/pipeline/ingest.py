"""Pixels on their way from a source to the store and the estimators, decoded once."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any
from uuid import uuid4

import numpy as np

from noisepipe.errors import NoisepipeError
from noisepipe.pipeline.faults import as_source_error, beat
from noisepipe.pipeline.planes import PlaneAt
from noisepipe.readers.image import Image
from noisepipe.readers.lazy import Box, Lazy
from noisepipe.result import Array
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
            return self.masked(block.transpose(dim, "y", "x").values, index, *box[1:])

        shape, chunks = ([of[d] for d in (dim, "y", "x")] for of in (self.image.sizes, self.chunks))
        lazy = Lazy(tuple(shape), self.dtype, read)
        meta = np.empty((0, 0, 0), self.dtype)
        return da.from_array(lazy, chunks, name=False, meta=meta, getitem=_get)[
            (slice(plane.index[dim], None, every), *plane.window)
        ]

    @cached_property
    def _stored(self) -> Any:
        return self.copy.written(self._number).to_xarray().variable if self.copy else self._source

    def masked(self, values: Array, index: Mapping[str, Any], rows: slice, columns: slice) -> Array:
        """NaN where the image's alpha or mask is zero."""
        if self.image.alpha:
            mask = self._source.isel({**index, self.image.alpha[0]: self.image.alpha[1]})
        elif self._mask is not None:
            mask = self._mask
        else:
            return values
        valid = _loaded(mask.isel(y=rows, x=columns)).transpose(..., "y", "x").values != 0
        return np.where(valid, values.astype(self.dtype), np.nan)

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
        self._ingest = ingest
        self._spans = spans
        sizes, native = ingest.image.sizes, ingest.image.native_chunks
        self._shape = (sizes["y"], sizes["x"])
        is_large = sizes["y"] * sizes["x"] > ingest.side**2
        self._windowed = is_large and (native["y"] < sizes["y"] or native["x"] < sizes["x"])
        self._grid = [ingest.spans("y"), ingest.spans("x")]
        self._fetched: set[tuple[int, int]] = set()

    @cached_property
    def _whole(self) -> Array:
        return self._ingest.fetch(self._box(*(slice(0, size) for size in self._shape)), False)

    def _box(self, rows: slice, columns: slice) -> dict[str, slice]:
        return {**self._spans, "y": rows, "x": columns}

    def _window(self, rows: slice, columns: slice) -> Array:
        if not self._windowed:
            return self._whole[..., rows, columns]
        corner = (rows.start, columns.start)
        values = self._ingest.fetch(self._box(rows, columns), stored=corner in self._fetched)
        self._fetched.add(corner)
        return values

    def pixels(self, plane: PlaneAt) -> Any:
        """A NumPy array, or a Dask array if the plane is larger than a chunk."""
        local = tuple(plane.index[dim] - span.start for dim, span in self._spans.items())

        def part(rows: slice, columns: slice) -> Array:
            values = self._window(rows, columns)[local]
            return self._ingest.masked(values, plane.index, rows, columns)

        if not self._windowed:
            whole = part(*(slice(0, size) for size in self._shape))[plane.window]
            if whole.size <= self._ingest.side**2:
                return whole
        import dask.array as da

        name = f"read-{uuid4().hex}"
        graph = {
            (name, i, j): (part, rows, columns)
            for (i, rows), (j, columns) in product(*map(enumerate, self._grid))
        }
        chunks = tuple(tuple(span.stop - span.start for span in spans) for spans in self._grid)
        return da.Array(graph, name, chunks, dtype=self._ingest.dtype)[plane.window]

    def store_the_rest(self) -> None:
        """Whatever no estimate has asked for."""
        if self._ingest.copy:
            for rows, columns in product(*self._grid):
                if (rows.start, columns.start) not in self._fetched:
                    self._window(rows, columns)

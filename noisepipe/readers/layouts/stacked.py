"""Many HDF5 datasets as one array."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from noisepipe.common.result import Array
from noisepipe.readers.lazy import Box, Lazy


def stacked(
    counts: Sequence[int], shape: Sequence[int], dtype: Any, at: Callable[..., Any]
) -> Lazy:
    """`at` gives the dataset at each index of the leading axes. It may be padded beyond `shape`."""

    def read(box: Box) -> Array:
        outer, inner = box[: len(counts)], box[len(counts) :]
        out = np.empty([span.stop - span.start for span in box], dtype)
        for index in np.ndindex(out.shape[: len(counts)]):
            dataset = at(*(span.start + i for span, i in zip(outer, index, strict=True)))
            out[index] = dataset[inner].view(dtype)
        return out

    return Lazy((*counts, *shape), dtype, read)

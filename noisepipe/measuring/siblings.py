"""Which planes are a plane's siblings. Only the axes of the image and of its set decide."""

from collections.abc import Iterator, Mapping, Sequence

from noisepipe.planning.jobs import MOST_SIBLINGS, File
from noisepipe.readers.image import Image

# The most alike first. Other axes, such as series, tile and angle, may show another scene. Nor are
# a mosaic's sites each other's siblings: each lies on a grid of its own.
_AXES = ("t", "frame", "z", "c", "wavelength", "excitation", "sample")


class Siblings:
    def __init__(
        self, image: Image, wanted: bool, neighbours: Mapping[str, Sequence[File]]
    ) -> None:
        self._sizes, self._alpha = image.sizes, image.alpha
        self.counts: dict[str, int] = {}  # how many each axis gives, which is the same everywhere
        self.files: dict[str, Sequence[File]] = {}  # for the axes that run across the set's files
        left = MOST_SIBLINGS if wanted and not image.skip else 0
        for dim in _AXES:
            others = self._sizes.get(dim, 1) - 1 - bool(image.alpha and image.alpha[0] == dim)
            if (count := min(others, left)) > 0:
                self.counts[dim] = count
                left -= count
            elif files := neighbours.get(dim, ())[:left]:
                self.files[dim] = files
                left -= len(files)

    def of(self, index: Mapping[str, int]) -> Iterator[tuple[File | None, Mapping[str, int]]]:
        """Each differs from `index` along one axis, or lies at `index` in another file."""
        for dim in _AXES:
            if dim in self.counts:
                yield from ((None, {**index, dim: i}) for i in self._nearest(dim, index[dim]))
            elif dim in self.files:
                yield from ((file, index) for file in self.files[dim])

    def reach(self, dim: str, span: slice) -> range:
        """Along one axis, where the planes of `span` and their siblings lie."""
        ends = (span.start, span.stop - 1)
        found = [*ends, *(i for end in ends for i in self._nearest(dim, end))]
        return range(min(found), max(found) + 1)

    def _nearest(self, dim: str, own: int) -> list[int]:
        """Of two that are as near, the earlier comes first."""
        reach = MOST_SIBLINGS + 1
        around = range(max(own - reach, 0), min(own + reach + 1, self._sizes[dim]))
        others = [i for i in around if i != own and (dim, i) != self._alpha]
        return sorted(others, key=lambda i: abs(i - own))[: self.counts[dim]]

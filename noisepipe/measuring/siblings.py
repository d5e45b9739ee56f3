"""Which planes of an image are a plane's siblings. Only the image's axes decide."""

from collections.abc import Iterator, Mapping

from noisepipe.readers.image import Image

_MOST = 4
# The most alike first. Other axes, such as series, tile and angle, may show another scene. Nor are
# a mosaic's sites each other's siblings: each lies on a grid of its own.
_AXES = ("t", "frame", "z", "c", "wavelength", "excitation", "sample")


class Siblings:
    def __init__(self, image: Image, wanted: bool) -> None:
        self._sizes, self._alpha = image.sizes, image.alpha
        self.counts: dict[str, int] = {}  # how many each axis gives, which is the same everywhere
        left = _MOST if wanted and not image.skip else 0
        for dim in _AXES:
            others = self._sizes.get(dim, 1) - 1 - bool(image.alpha and image.alpha[0] == dim)
            if (count := min(others, left)) > 0:
                self.counts[dim] = count
                left -= count

    def of(self, index: Mapping[str, int]) -> Iterator[dict[str, int]]:
        """Each differs from `index` along one axis."""
        return ({**index, dim: i} for dim in self.counts for i in self._nearest(dim, index[dim]))

    def reach(self, dim: str, span: slice) -> range:
        """Along one axis, where the planes of `span` and their siblings lie."""
        ends = (span.start, span.stop - 1)
        found = [*ends, *(i for end in ends for i in self._nearest(dim, end))]
        return range(min(found), max(found) + 1)

    def _nearest(self, dim: str, own: int) -> list[int]:
        """Of two that are as near, the earlier comes first."""
        around = range(max(own - _MOST - 1, 0), min(own + _MOST + 2, self._sizes[dim]))
        others = [i for i in around if i != own and (dim, i) != self._alpha]
        return sorted(others, key=lambda i: abs(i - own))[: self.counts[dim]]

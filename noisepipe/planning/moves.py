"""The setting `remap`: a source that has moved keeps the name under which it was first catalogued."""

from collections.abc import Iterator, Mapping

from noisepipe.common.location import Location


class Moves:
    def __init__(self, remap: Mapping[str, str]) -> None:
        self._pairs = [(Location.of(old), Location.of(new)) for old, new in remap.items()]

    def earlier_names(self, location: Location) -> Iterator[str]:
        for old, new in self._pairs:
            if (below := location.below(new)) is not None:
                yield str(old / below if below else old)

    def earlier_roots(self, root: Location) -> list[str]:
        """Under which the catalog may have what now lies in this folder."""
        within = (str(old) for old, new in self._pairs if new.below(root))
        return [str(root), *self.earlier_names(root), *within]

    def place_of(self, source: str) -> Location:
        for old, new in self._pairs:
            if (below := Location(source).below(old)) is not None:
                return new / below if below else new
        return Location(source)

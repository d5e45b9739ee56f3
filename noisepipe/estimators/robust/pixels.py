"""A sample's pixels, and what is worked out of them once, however many planes they are a sibling of."""

from collections.abc import Callable
from typing import Any, TypeVar

from noisepipe.common.result import Array
from noisepipe.estimators.robust.blocks import cells_of
from noisepipe.estimators.robust.cancel import low_frequencies
from noisepipe.estimators.robust.mosaic import sites_apart
from noisepipe.estimators.robust.siblings import Detail, detail_of
from noisepipe.estimators.robust.values import Values, fill_amid, survey_values

T = TypeVar("T")


class Pixels:
    def __init__(
        self, array: Array, nodata: float, saturation: float, values: Values | None = None
    ) -> None:
        if values is None:
            values = survey_values(array, nodata, saturation)
            values = values._replace(fill=fill_amid(array, values))
        self.array, self.values = array, values
        self._limits = nodata, saturation
        self._kept: dict[str, Any] = {}

    @property
    def cells(self) -> Array:
        return self._once("cells", lambda: cells_of(self.array, self._limits[0], self.values))

    @property
    def low(self) -> Array:
        return self._once("low", lambda: low_frequencies(self.cells))

    @property
    def detail(self) -> Detail:
        return self._once("detail", lambda: detail_of(self.array, self._limits[0]))

    @property
    def sites(self) -> "Pixels":
        return self._once(
            "sites", lambda: Pixels(sites_apart(self.array), *self._limits, self.values)
        )

    def _once(self, name: str, work: Callable[[], T]) -> T:
        """Python 3.11's `cached_property` has one lock for all instances, and so for all threads."""
        if name not in self._kept:
            self._kept[name] = work()
        return self._kept[name]

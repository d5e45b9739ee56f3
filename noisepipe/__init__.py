"""Measure the sensor noise of images, from the images alone.

The names in `__all__` are public, with those of `noisepipe.readers` and `noisepipe.workflow`.
Every other module is private. Names load on first use, so that the import itself is cheap.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from noisepipe.arrays.estimation import estimate
    from noisepipe.arrays.simulation import add_noise
    from noisepipe.arrays.stabilization import stabilize, unstabilize
    from noisepipe.catalog.catalog import Catalog, open_catalog
    from noisepipe.chart.analysis import ChartAnalysis, analyze_chart
    from noisepipe.common.result import Curve, Estimate
    from noisepipe.measuring.frame import estimate_planes
    from noisepipe.workflow.launch import run

__version__ = "0.1.0"
__all__ = [
    "Catalog",
    "ChartAnalysis",
    "Curve",
    "Estimate",
    "add_noise",
    "analyze_chart",
    "estimate",
    "estimate_planes",
    "open_catalog",
    "run",
    "stabilize",
    "unstabilize",
]

_HOMES = {
    "Catalog": "catalog.catalog",
    "ChartAnalysis": "chart.analysis",
    "Curve": "common.result",
    "Estimate": "common.result",
    "add_noise": "arrays.simulation",
    "analyze_chart": "chart.analysis",
    "estimate": "arrays.estimation",
    "estimate_planes": "measuring.frame",
    "open_catalog": "catalog.catalog",
    "run": "workflow.launch",
    "stabilize": "arrays.stabilization",
    "unstabilize": "arrays.stabilization",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'noisepipe' has no attribute {name!r}")
    return getattr(import_module(f"noisepipe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""The mathematics: arrays in, small mergeable summaries out. No Dask and no files here.

Each method is a module with a `METHOD`, registered in `METHODS`.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from noisepipe.common.errors import UsageError

if TYPE_CHECKING:
    from noisepipe.estimators.method import Method

METHODS = {
    "robust": "robust.robust:METHOD",
    "percentile": "percentile.percentile:METHOD",
    "pca": "pca.pca:METHOD",
    "ni-dct": "ni.ni:NI_DCT",
    "ni-fbm": "ni.ni:NI_FBM",
    "tails": "tails:METHOD",
    "temporal": "temporal.temporal:METHOD",
}
DEFAULT_METHOD = "robust"


def load_method(name: str) -> Method:
    if name not in METHODS:
        raise UsageError(f"unknown method {name!r}: choose from {', '.join(METHODS)}")
    module, attribute = METHODS[name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)

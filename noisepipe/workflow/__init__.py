"""The run's loop, and the Prefect flows around it.

Importing this turns Prefect's analytics off, unless you have set them. Prefect itself is imported
with the first flow.
"""

from typing import TYPE_CHECKING, Any

from noisepipe.workflow.prefect_setup import keep_private

if TYPE_CHECKING:
    from noisepipe.workflow.flows import measure_archive, reprocess_archive

__all__ = ["measure_archive", "reprocess_archive"]

keep_private()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from noisepipe.workflow import flows

    return getattr(flows, name)

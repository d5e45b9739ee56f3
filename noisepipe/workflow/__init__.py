"""The Prefect flows. Importing this imports Prefect, with its analytics off unless you set them."""

from noisepipe.prefect_setup import keep_private

keep_private()

from noisepipe.workflow.flows import measure_archive, reprocess_archive  # noqa: E402

__all__ = ["measure_archive", "reprocess_archive"]

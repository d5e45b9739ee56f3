"""Discover, ingest, estimate and commit, in bounded batches.

`runner` coordinates, and never sees a pixel. `attempt` does one source, inside a `sandbox`.
"""

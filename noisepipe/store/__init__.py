"""The workspace's Zarr v3 copies of sources: one group a source, one array an image."""

"""Where jobs run: on this machine or on a Dask cluster, with the decoders kept apart."""

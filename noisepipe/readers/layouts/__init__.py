"""HDF5 files whose axes are known from their product. Each module's `images` gives those of a file
in its layout, and none for any other."""

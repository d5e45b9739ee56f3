"""TIFF and BigTIFF through tifffile: plain, OME, ImageJ, Micro-Manager and LSM."""
